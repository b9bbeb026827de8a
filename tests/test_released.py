"""Everything that release b8beb74 offered still exists, and the packages keep their shape."""

import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import incbab
from incbab.cli.arguments import make_parser

ENGINE = (
    "--timeout 1 --cache c --reuse conflicts --device cpu --split relu --no-attack --seed 1 "
    "--branching area --candidates 2 --retighten --tighten milp --kernels reference "
    "--sat-check node --shorten --frontier-mb 1 --memory-mb 1 --cache-mb 1 --debug"
)
ANSWERS = "--json --network N=n --serialise-assignments d --result r"
SPLITTING = "--first-budget 9d --growth 2"
RUN = "--out o --variants v --workers 2 --scheduler s --threads 1"
INPUTS = "n i --index 0:2 --clip 0 1 --channels last"
QUESTIONS = (
    "onnx-opset-versions vnnlib-versions onnx-element-types onnx-operators hidden-node-theories "
    "multiple-input-output-theories multiple-network-theories multiple-node-comparison-theories "
    "arithmetic-complexity-theories optimised-disjunctive-reasoning serialise-assignments"
)
COMMANDS = [
    f"verify n s {ANSWERS} {ENGINE}",
    f"split n s {ANSWERS} {SPLITTING} {ENGINE}",
    f"bounds n s --json {ENGINE}",
    f"radius {INPUTS} --precision 1 --schedule bisect {RUN} {ENGINE}",
    f"explain {INPUTS} --epsilon 1 --witnesses {RUN} {ENGINE}",
    f"bench l --workflow split {SPLITTING} {RUN} {ENGINE}",
    f"docking --out o --controller c --limit 3 --samples 99 --max-rounds 1 {ENGINE}",
    "report a b --out o --debug",
    f"--debug demo {ENGINE}",
    *(f"supports --{question}" for question in QUESTIONS.split()),
]
# Each function's parameters; those before the star keep their order too.
FUNCTIONS = {
    "Session": "network input_shape * cache options",
    "Session.verify": "self query * timeout domains inherit progress",
    "Session.falsify": "self query * start effort timeout",
    "Session.enclose": "self query * timeout",
    "Session.push": "self * lower upper outputs",
    "Session.pop": "self *",
    "Session.forget": "self *",
    "Session.predict": "self x *",
    "Session.gradient": "self x *",
    "load_query": "path *",
    "linear_query": "lower upper *",
    "robustness": "x label epsilon clip *",
    "radius": "session x * precision schedule clip timeout",
    "explain": "session x * epsilon clip channels timeout",
    "split": "session query * first_budget growth timeout",
    "output_bounds": "session query * timeout",
    "docking": "out * controller limit samples max_rounds timeout cache log options",
    "Result": "verdict witness output stats seconds *",
    "Radius": "lower upper witness label complete stats seconds *",
    "Explanation": "fixed undecided witnesses history label stats seconds *",
    "Bounds": "lower upper least_seen greatest_seen *",
    "Docking": "proved cells rounds seconds *",
}
PACKAGES = sorted(path.parent for path in Path(incbab.__file__).parent.rglob("__init__.py"))


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: " ".join(line.split()[:2]))
def test_every_command_takes_its_old_flags_and_the_shared_ones(line):
    args = make_parser().parse_args([*line.split(), "--threads", "2", "--json-only"])
    assert args.command in line.split()[:2] and args.threads == 2 and args.json_only


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_export_keeps_its_parameters(name):
    target = incbab
    for part in name.split("."):
        target = getattr(target, part)
    ordered, named = (part.split() for part in FUNCTIONS[name].split("*"))
    parameters = list(inspect.signature(target).parameters)
    assert parameters[: len(ordered)] == ordered and set(named) <= set(parameters)


def test_the_documented_imports():
    branching = importlib.import_module("incbab.search.branching")
    assert branching.Evidence._fields[:2] == ("low", "high")
    assert {"auto", "area", "intercept", "violation"} <= set(branching.RULES)
    assert issubclass(incbab.InputError, ValueError)
    assert subprocess.run([sys.executable, "-m", "incbab_kernels.warm"]).returncode == 0


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: path.name)
def test_a_package_is_small_and_says_what_it_may_import(package):
    assert len([path for path in package.glob("*.py") if not path.stem.startswith("__")]) <= 12
    assert "may import" in " ".join((package / "__init__.py").read_text().split())
