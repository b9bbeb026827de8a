"""The one report. It is whole on disk after every check, whenever the run is cut off."""

import json
import time
from collections import Counter
from pathlib import Path
from typing import Any

_TITLE = "incbab check-gpu"


class Report:
    def __init__(self, path: Path, simulated: bool) -> None:
        if path.exists() and _TITLE.encode() not in path.read_bytes()[:100]:
            raise FileExistsError(0, "this exists and is not a report; choose another --out", path)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._simulated = simulated
        self._started = time.monotonic()
        self.checks: list[dict[str, Any]] = []
        self.write("running")

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def add(self, step: str, finding: dict[str, Any]) -> None:
        """`finding` has the check's `name` and `status`, and may have a `reason` and `facts`."""
        self.checks.append({"step": step} | finding)
        self.write("running")
        print(_line(self.checks[-1]), flush=True)

    def write(self, outcome: str) -> None:
        whole = {
            "report": _TITLE,
            "outcome": outcome,
            "simulated": self._simulated,
            "seconds": round(self.seconds, 1),
            "checks": self.checks,
        }
        partial = self._path.with_name(f".{self._path.name}.partial")
        partial.write_text(json.dumps(whole, indent=1))
        partial.replace(self._path)

    def finish(self) -> bool:
        """Repeat the failures, which may have scrolled away, and say whether there were none."""
        failures = [check for check in self.checks if check["status"] == "FAILED"]
        outcome = "FAILED" if failures else "passed"
        self.write(outcome)
        counts = Counter(check["status"].lower() for check in self.checks)
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        print("", *map(_line, failures), sep="\n")
        print(f"{outcome}: {tally}, in {self.seconds:.0f} s; the report is {self._path}")
        return not failures


def _line(check: dict[str, Any]) -> str:
    facts = check.get("facts", {})
    brief = (f"{name} {value}" for name, value in facts.items() if not isinstance(value, list))
    detail = check.get("reason") or ", ".join(brief)
    return f"{check['status']:8}{check['step']}: {check['name']}{': ' if detail else ''}{detail}"
