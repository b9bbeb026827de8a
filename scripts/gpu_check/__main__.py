import argparse
import sys
from pathlib import Path

from gpu_check import driver, wheels

ROOT = Path(__file__).parent.parent.parent


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/check-gpu", description="Check incbab on this machine's GPU, without a network."
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--prepare", action="store_true", help="only download the wheels; this needs a network"
    )
    mode.add_argument("--simulated", action="store_true", help="run on the simulated GPU")
    parser.add_argument("--short", action="store_true", help="run a few checks of each step")
    parser.add_argument(
        "--steps",
        nargs="+",
        choices=driver.LIMITS,
        default=list(driver.LIMITS),
        metavar="STEP",
        help=f"run only these, of: {', '.join(driver.LIMITS)}",
    )
    parser.add_argument(
        "--wheels",
        type=Path,
        default=ROOT / "wheels",
        metavar="DIR",
        help="the folder of wheels (default: wheels/ in the checkout)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("check-gpu.json"),
        metavar="FILE",
        help="the report (default: check-gpu.json)",
    )
    return parser.parse_args()


def main() -> int:
    args = arguments()
    if args.prepare:
        return wheels.prepare(args.wheels, ROOT / "constraints.txt")
    try:
        return driver.run(args)
    except OSError as error:
        print(f"check-gpu: {error.filename}: {error.strerror}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"check-gpu: interrupted; {args.out} has what was finished", file=sys.stderr)
        return 130


sys.exit(main())
