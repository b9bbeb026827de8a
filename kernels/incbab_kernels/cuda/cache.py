"""Triton's disk cache: does it hold our kernels for this card?"""

import hashlib
import platform
from pathlib import Path

import torch
import triton


def filled_marker(device: torch.device) -> Path:
    """It lies in the cache's own folder, so that clearing the cache removes it too."""
    here = Path(__file__).parent
    shared = [
        here.parent / name for name in ("interface.py", "precision.py", "lines.py", "balls.py")
    ]
    sources = [*shared, *sorted(here.glob("*.py"))]
    facts = [
        triton.__version__,
        triton.knobs.runtime.interpret,
        platform.python_version(),  # each kernel's launcher is a module of this Python
        torch.cuda.get_device_capability(device),
    ]
    digest = hashlib.sha256(repr(facts).encode())
    for path in sources:
        digest.update(path.read_bytes())
    return Path(triton.knobs.cache.dir) / f"incbab-{digest.hexdigest()[:16]}.filled"
