"""`incbab-check NET SPEC PROOF`: prints `valid` (status 0) or `invalid` (1). A bad file gives 2."""

import argparse
import gzip
import io
import sys
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from incbab_check import BadFile, Invalid
from incbab_check.check import check
from incbab_check.claim import read_claim
from incbab_check.model import read_model
from incbab_check.proof import read_proof

T = TypeVar("T")
_MOST_BYTES = 2 << 30
_MOST_TEXT = 256 << 20
_PIECE = 1 << 25


def _unpacked(data: bytes, limit: int) -> bytes:
    """What is long is only measured at first, so that refusing it takes little memory."""
    with gzip.open(io.BytesIO(data)) as file:
        if (size := len(start := file.read(_PIECE))) < _PIECE:
            return start
        while piece := file.read(_PIECE):
            if (size := size + len(piece)) > limit:
                raise BadFile(f"it unpacks to more than the limit of {limit >> 20:,} MB")
        file.seek(0)
        return file.read(size)


def read(name: str, reader: Callable[[bytes], T], limit: int = _MOST_BYTES) -> T:
    path = (
        Path(name) if Path(name).exists() or not Path(f"{name}.gz").exists() else Path(f"{name}.gz")
    )
    try:
        with path.open("rb") as file:
            size = path.stat().st_size or limit  # a pipe has none
            if size > limit or len(data := file.read(size + 1)) > limit:
                raise BadFile(f"it passes the limit of {limit >> 20:,} MB")
        return reader(_unpacked(data, limit) if data.startswith(b"\x1f\x8b") else data)
    except (BadFile, OSError, EOFError, zlib.error, MemoryError) as error:
        raise BadFile(f"{name}: {getattr(error, 'strerror', None) or error}") from error


def judge(net: str, spec: str, proof_file: str, arithmetic: str = "real") -> tuple[int, str]:
    """The exit status, and what to print."""
    # Once it has freed a block this large, glibc keeps smaller ones mapped: a fifth less time.
    np.empty(30 << 20, np.uint8)
    try:
        proof = read(proof_file, read_proof)
        model = read(net, lambda data: read_model(data, proof.arithmetic, Path(net).parent))
        sizes = model.inputs, model.outputs
        cases = read(spec, lambda data: read_claim(data, *sizes, model.ports), _MOST_TEXT)
        if arithmetic not in ("real", proof.arithmetic):
            raise Invalid("the proof covers real arithmetic alone")
        check(model, cases, proof)
    except (BadFile, MemoryError) as error:
        return 2, f"incbab-check: error: {str(error) or 'out of memory'}"
    except Invalid as error:
        return 1, f"invalid\n{error}"
    return 0, f"valid\narithmetic: {proof.arithmetic}"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="incbab-check", description=__doc__)
    for name in ("net", "spec", "proof"):
        parser.add_argument(name, metavar=name.upper())
    meaning = "float32 rejects a proof that covers real arithmetic alone"
    parser.add_argument("--arithmetic", choices=("real", "float32"), default="real", help=meaning)
    args = parser.parse_args(arguments)
    status, text = judge(args.net, args.spec, args.proof, args.arithmetic)
    print(text, file=sys.stderr if status == 2 else sys.stdout)
    return status


if __name__ == "__main__":
    sys.exit(main())
