"""`incbab supports`: answer one of VNN-LIB 2.0's questions."""

from argparse import Namespace

from incbab.cli.capabilities import ANSWERS
from incbab.cli.progress import print_result


def main(args: Namespace) -> None:
    answer = ANSWERS[args.question]()
    print_result(args, {args.question: answer}, "\n".join(answer))
