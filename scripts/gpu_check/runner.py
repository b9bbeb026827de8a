"""One step, in this process. Each check gives a line of JSON as it starts, and one as it ends."""

import json
import os
import sys
import time
import traceback
import warnings
from contextlib import ExitStack
from importlib import import_module
from typing import Any

from gpu_check.steps import Check, Setting
from gpu_check.wheels import CARRIED


def outcome(check: Check) -> dict[str, Any]:
    try:
        with warnings.catch_warnings():
            # The product warns where it gives up a kernel or the GPU, and must not pass that way.
            warnings.filterwarnings("error", ".*(using plain torch|the CPU answers|CPU is used)")
            return {"status": "ok", "facts": check.run() or {}}
    except ModuleNotFoundError as error:
        if error.name in CARRIED.values():
            return {"status": "skipped", "reason": f"it needs {error.name}; see --prepare"}
        return _failure(error)
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> dict[str, Any]:
    reason = " ".join(str(error).split())[:500]
    if not isinstance(error, AssertionError):
        reason = f"{type(error).__name__}: {reason}"
    return {"status": "FAILED", "reason": reason, "traceback": traceback.format_exception(error)}


def main(step: str, *flags: str) -> None:
    findings = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints must not land among the findings

    def tell(finding: dict[str, Any]) -> None:
        print(json.dumps(finding), file=findings, flush=True)

    with ExitStack() as stack:
        setting = Setting("simulated" in flags, "short" in flags, stack)
        for check in import_module(f"gpu_check.steps.{step}").checks(setting):
            tell({"name": check.name})
            start = time.monotonic()
            found = outcome(check)
            tell({"name": check.name, "seconds": round(time.monotonic() - start, 2)} | found)
        tell({"name": None})


if __name__ == "__main__":
    main(*sys.argv[1:])
