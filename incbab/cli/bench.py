"""`incbab bench`."""

from argparse import Namespace
from collections import Counter

from incbab.bench.instances import read_instances
from incbab.bench.run import run_instances
from incbab.cli.arguments import options_from
from incbab.cli.progress import log, status_line


def main(args: Namespace) -> None:
    instances, counts = read_instances(args.instances), Counter[str]()
    with status_line("starting") as show:
        for row in run_instances(instances, args.out, options_from(args), args.timeout):
            counts[row["verdict"]] += 1
            show(f"{counts.total()} of {len(instances)}")
            log(
                row.get("error")
                or f"{row['verdict']:8}{row['seconds']:8.2f} s  {row['onnx']} {row['vnnlib']}"
            )
    print(", ".join(f"{count} {verdict}" for verdict, count in sorted(counts.items())))
