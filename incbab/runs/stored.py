"""Every field of a run folder. These names are on users' disks, whatever the code calls them.

To change one, raise `FORMAT`, teach `upgraded` the old one, and add a sample to `tests/stored/`.

Format 2 added `caches` to the manifest, and `cached`, `time_limit` and `arithmetic` to the rows.
"""

from typing import Any

from incbab.base.options import Options
from incbab.base.stats import Stats

Manifest = dict[str, Any]
Row = dict[str, Any]

FORMAT = 2

MANIFEST = {
    "format": int,
    "command": str,
    "settings": dict,
    "options": dict,
    "files": dict,  # each input's SHA-256, or null if it could not be read
    "caches": list,  # every folder that a sitting used as its cache
    "versions": dict,
    "hardware": dict,
}
INSTANCE_LIST = "the instance list"  # its name in `files`
BESIDE = " beside "  # in `files`, "WEIGHTS beside MODEL" is a model's file of external weights

_OF_ANY_RUN = ("timeout", "proofs", "check")
_OF_READING = ("inputs", "scale", "label_column", "clip", "channels", "mean", "std")
_OF_INPUTS = (*_OF_READING, "index", "norm", "threshold")
SETTINGS = {
    "bench": (*_OF_ANY_RUN, "workflow", "first_budget", "growth"),
    "radius": (*_OF_ANY_RUN, *_OF_INPUTS, "precision", "schedule"),
    "explain": (*_OF_ANY_RUN, *_OF_INPUTS, "epsilon", "witnesses"),
    "certify": (*_OF_ANY_RUN, *_OF_INPUTS, "epsilon", "labels"),
}
# These say which inputs are asked about, and how hard. Every other setting changes the question.
EFFORT = (*_OF_ANY_RUN, "index", "precision", "schedule", "witnesses")

COLUMNS = {  # of `results.csv`
    "onnx": str,
    "vnnlib": str,
    "verdict": str,
    "seconds": float,
    "witness": str,
    "domains": int,
    "conflicts": int,
    "propagations": int,
    "queries": int,
    "pruned": int,
    "implied": int,
    "inherited": int,
    "load_seconds": float,
    "root_seconds": float,
    "attack_seconds": float,
    "bound_seconds": float,
    "branch_seconds": float,
    "conflicts_seconds": float,
    "solver_seconds": float,
    "reuse_seconds": float,
    "instance": int,
    "error": str,  # or the reason that came with another verdict
    "cached": int,
    "time_limit": float,  # 0 for none
    "arithmetic": str,  # only where it is not the run's
}
PROOF_COLUMNS = {"proof": str, "checked": str}  # these follow, in a run with proofs

_OF_ANY_ROW = ("index", "complete", "label", "witness", "seconds", "stats", "arithmetic")
_OF_SOME_ROWS = ("error", "reason", "proof", "property", "checked")
FIELDS = {  # of `results.jsonl`
    "radius": (*_OF_ANY_ROW, *_OF_SOME_ROWS, "lower", "upper"),
    "explain": (*_OF_ANY_ROW, *_OF_SOME_ROWS, "fixed", "undecided", "history", "picture"),
    "certify": (*_OF_ANY_ROW, *_OF_SOME_ROWS, "predicted", "correct", "verdicts", "file"),
}
FILE_FIELDS = ("witness", "picture", "proof", "property")  # paths within the folder

STAGES = ("load", "root", "attack", "bound", "branch", "conflicts", "solver", "reuse")


def stored_counters(stats: Stats) -> dict[str, int]:
    return {
        "domains": stats.domains,
        "conflicts": stats.conflicts,
        "propagations": stats.propagations,
        "queries": stats.queries,
        "pruned": stats.pruned,
        "implied": stats.implied,
        "inherited": stats.inherited,
        "cached": stats.cached,
    }


def stored_stats(stats: Stats) -> dict[str, float]:
    times = {f"{stage}_seconds": round(stats.seconds[stage], 6) for stage in STAGES}
    return {**stored_counters(stats), **times}


def stored_options(options: Options) -> dict[str, Any]:
    """Those that a continued run must share. Any other name in a manifest is passed over."""
    return {
        "arithmetic": options.arithmetic,
        "nnet_units": options.nnet_units,
        "reuse": options.reuse,
        "device": options.device,
        "engine": options.engine,
        "split": options.split,
        "attack": options.attack,
        "seed": options.seed,
        "branching": options.branching,
        "candidates": options.candidates,
        "retighten": options.retighten,
        "tighten": options.tighten,
        "milp": options.milp,
        "kernels": options.kernels,
        "sat_check": options.sat_check,
        "shorten": options.shorten,
        "whole_paths": options.whole_paths,
        "frontier_mb": options.frontier_mb,
        "budget_mb": options.budget_mb,
        "memory_mb": options.memory_mb,
        "cache_mb": options.cache_mb,
    }


def upgraded(manifest: Manifest) -> Manifest:
    """A manifest of any format so far, in the present one."""
    # An option that was added later had its default, but there was once only one arithmetic.
    unnamed = stored_options(Options()) | {"arithmetic": "real"}
    return {"caches": []} | manifest | {"format": FORMAT, "options": unnamed | manifest["options"]}
