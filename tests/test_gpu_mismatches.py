"""Where a real GPU differs from the CPU, the simulated one differs too; and we allow for it."""

import json
import os
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch

import simulated
from conftest import treat_as_large
from gpu_check import models
from gpu_check.questions import endless_query, without_witnesses
from gpu_check.steps import convolutions
from incbab import InputError, Session, linear_query
from incbab.base.options import Options
from incbab.bounds import card
from incbab.bounds.backend import choose_backend
from incbab.bounds.card import Speeds
from incbab.bounds.costs import gpu_costs
from incbab.bounds.large.operators import Operators
from incbab.bounds.large.program import DeviceGraph
from incbab.network.load import network_from_onnx
from incbab.planning.plan import Plan
from incbab.properties.query import Form
from incbab.search.frontier import BatchSizer
from incbab.search.modes import PHASES
from incbab_kernels import blocks, selection
from incbab_kernels.balls import Ball
from simulated import CUDA, Device

pytest.importorskip("triton")
pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # numpy's, in the interpreter
    pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU compiles the kernels"),
]
ROOT = Path(__file__).parent.parent
PLAIN = {"device": "cuda", "kernels": "reference"}
H100 = Speeds(5e-6, 1e-5, 25e12, 30e12, 3e12, 132)
A10G = Speeds(5e-6, 1e-5, 15e12, 0.25e12, 0.5e12, 80)


def made(model):
    return network_from_onnx(model, "a made network")


def easy(network):
    ones = np.ones(network.inputs)
    return linear_query(-ones / 100, ones / 100, (np.eye(network.outputs)[0], [-100]))


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("options", [{}, {"device": "cuda"}, PLAIN | {"arithmetic": "float32"}])
def test_making_a_session_does_not_start_cuda(options, large, monkeypatch):
    if large:
        treat_as_large(monkeypatch)
    network = made(models.dense((3, 4, 2)))
    with Device() as device:
        session = Session(network, **options)
        session.predict(np.zeros(3))
        assert device.started_in is None
        assert session.verify(easy(network)).verdict == "unsat"
    assert (device.started_in is not None) == (large or "device" in options)


FORKED = """
import multiprocessing, warnings, torch
from gpu_check import models
from incbab import Session
from simulated import Device
from test_gpu_mismatches import PLAIN, easy, made
network = made(models.dense((3, 4, 2)))
def ask():
    before = device.launches
    with warnings.catch_warnings(record=True) as said:
        verdict = session.verify(easy(network)).verdict
    print(verdict, device.launches > before, any("forked" in str(w.message) for w in said))
def touch():
    try:
        torch.zeros(1, device="cuda")
    except RuntimeError as error:
        print(error)
def in_a_child(work):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
with Device() as device:
    session = Session(network, reuse="off", **PLAIN)
    in_a_child(ask)
    session.verify(easy(network))
    in_a_child(ask)
    in_a_child(touch)
"""


def test_a_forked_child_gets_the_gpu_unless_its_parent_has_started_cuda():
    path = {"PYTHONPATH": f"{ROOT / 'scripts'}:{ROOT / 'tests'}"}
    said = subprocess.check_output([sys.executable, "-c", FORKED], env=os.environ | path, text=True)
    assert said.splitlines() == [
        "unsat True False",
        "unsat False True",
        "Cannot re-initialize CUDA in forked subprocess",
    ]


def test_without_a_gpu_auto_never_starts_a_query_again(monkeypatch):
    network = made(models.dense((6, 16, 16, 1)))
    query = endless_query(network, 1.0)
    monkeypatch.setattr("incbab.engines.devices._CPU_WORK", 1e7)
    starts, run = [], Plan.run
    monkeypatch.setattr(Plan, "run", lambda *given: starts.append(1) or run(*given))
    with without_witnesses():
        session = Session(network, arithmetic="real")
        assert session.verify(query, domains=2000).stats.domains >= 2000
    assert len(starts) == 1


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("kind", convolutions.KINDS)
def test_a_convolution_behind_a_bound_errs_only_by_its_own_terms(kind, backwards, monkeypatch):
    monkeypatch.setattr("incbab_kernels.windows._MOST_ENTRIES", 80_000)  # so that some take parts
    with Device():
        assert convolutions.error_over_margin(convolutions.KINDS[kind](), CUDA, backwards) <= 1


def test_a_convolution_that_is_left_to_cudnn_is_caught():
    def by_cudnn(self, node, x, backwards):
        weights = self.weights(node, x.dtype)
        return torch.nn.functional.conv2d(x.view(-1, 4, 32, 32), weights, padding=1).flatten(1)

    caught = pytest.raises(AssertionError, match="not exactly zero")
    with Device(), patch.object(Operators, "convolve", by_cudnn), caught:
        convolutions.error_over_margin(convolutions.KINDS["2-D"](), CUDA, False)


@pytest.mark.parametrize("precision", ["highest", "high"])
@pytest.mark.parametrize("large", [False, True])
def test_tf32_hides_no_witness(large, precision, monkeypatch, request):
    """Each box is one point, which meets its limit by far less than TF32 errs."""
    if large:
        treat_as_large(monkeypatch)
    network = made(models.convolutional((2, 8, 8), (6,), (12, 1)))
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision(precision)
    with Device():
        session = Session(network, **PLAIN)
        for seed in range(8):
            x = 3 * models.point(network.inputs, seed)
            query = linear_query(x, x, ([1], session.predict(x) + 2e-6))
            assert session.falsify(query).verdict == "sat"
    assert torch.get_float32_matmul_precision() == precision and torch.backends.cudnn.allow_tf32


def test_each_kind_of_card_is_measured_once(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    measured, measure = [], card.measure
    monkeypatch.setattr(card, "measure", lambda device: measured.append(1) or measure(device))
    monkeypatch.setattr(card, "_ROUNDS", 1)

    def costs(name, speeds):
        with Device(name=name, speeds=speeds, measures=True):
            return choose_backend(Options(device="cuda"), 1).costs

    fast, slow = costs("H100", H100), costs("A10G", A10G)
    assert 1.3 < fast.exact_price < 2 and 6 < slow.exact_price < 7
    assert fast == pytest.approx(gpu_costs(H100), rel=0.25) and fast.least_batch == 16 * 132
    # The card is busy this time, but the plan stays what it was.
    assert costs("H100", H100._replace(float64_rate=1e12)) == fast and len(measured) == 2
    (stored,) = tmp_path.rglob("H100*.json")
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"float64_rate": 0}))
    assert costs("H100", H100) == pytest.approx(fast) and len(measured) == 3
    assert costs("H100", A10G._replace(multiprocessors=132)) == pytest.approx(fast)


def test_speeds_that_cannot_be_stored_are_still_used(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(card, "measure", lambda device: H100)
    with Device(measures=True), pytest.warns(UserWarning, match="cannot be stored"):
        assert card.speeds_of(CUDA) == H100


def test_a_cheap_float64_brings_no_further_wait():
    network, waits = made(models.dense((12, 30, 30, 1))), []
    for speeds in (H100, H100._replace(float64_rate=1e11)):
        with Device(speeds=speeds) as device, simulated.few_steps():
            session = Session(network, attack=False, **PLAIN)
            assert session.verify(easy(network)).verdict == "unsat"
        waits.append(device.syncs)
    assert waits[0] == waits[1]


def test_a_resnets_batch_follows_the_card_its_launches_and_its_memory():
    graph = made(models.residual((3, 32, 32), (64, 128, 128), 4, (100, 100))).graph

    def size(speeds, gigabytes=80):
        with Device(gigabytes << 30, speeds=speeds):
            operators = Operators(choose_backend(Options(**PLAIN), 1))
            sizer = BatchSizer(
                DeviceGraph(graph, operators).with_rows([Form((), ((0, 1),))]), PHASES
            )
        sizer.observe(sizer.least_work, 1)
        return sizer.size(SimpleNamespace(capacity=1 << 30, row_bytes=1))

    assert size(H100) > 256 > size(A10G) > 32
    assert size(A10G._replace(launch_seconds=1e-5)) > 1.9 * size(A10G)
    assert size(H100, 8) < 80


def test_a_cold_cache_is_filled_in_the_background_and_not_within_a_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    from incbab_kernels.cuda import cache, fused

    network, launched, started = made(models.dense((3, 4, 2))), [], []
    launch = fused.launch
    monkeypatch.setattr(fused, "launch", lambda *given: launched.append(1) or launch(*given))
    monkeypatch.setattr(subprocess, "Popen", lambda words, **_: started.append(words[-2:]))
    with Device(cold=True), simulated.few_steps():
        session = Session(network, device="cuda", reuse="off", attack=False)
        for _ in range(2):
            assert session.verify(easy(network), timeout=1000).verdict == "unsat"
        assert not launched and started == [["incbab_kernels.warm", "cuda:0"]]
        cache.filled_marker(CUDA).touch()
        assert session.verify(easy(network), timeout=1000).verdict == "unsat"
        assert launched


def test_without_a_limit_it_waits_for_the_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    network = made(models.dense((3, 4, 2)))
    with Device(cold=True), simulated.few_steps():
        assert Session(network, device="cuda").verify(easy(network)).verdict == "unsat"
    assert [path.suffix for path in tmp_path.iterdir()] == [".filled"]


def test_the_background_process_fills_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    network = made(models.dense((3, 4, 2)))
    with Device(cold=True), simulated.simulated_children():
        Session(network, device="cuda").verify(easy(network), timeout=1000)
    for _ in range(1000):
        if not list(tmp_path.glob("*.filled")):
            time.sleep(0.1)
    assert list(tmp_path.glob("*.filled"))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("__version__ = '3.4.0'", r"need Triton 3\.5 or later, and this is 3\.4\.0\)"),
        ("raise TypeError('no such keyword')", "cannot be imported: TypeError"),
    ],
)
def test_a_triton_that_does_not_fit_is_named(source, cause, tmp_path, monkeypatch, request):
    (tmp_path / "triton.py").write_text(source)
    network = made(models.dense((3, 4, 2)))
    with Device(), monkeypatch.context() as swap:
        request.addfinalizer(selection.triton_obstacle.cache_clear)
        selection.triton_obstacle.cache_clear()
        swap.syspath_prepend(tmp_path)
        swap.delitem(sys.modules, "triton")
        with pytest.warns(UserWarning, match=cause):
            result = Session(network, device="cuda").verify(easy(network), timeout=1000)
    assert result.verdict == "unsat"


def test_the_floors_have_what_we_use():
    from packaging.requirements import Requirement

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["dev"]]
    allowed = {one.name: one.specifier for one in map(Requirement, wanted)}
    for name, too_old in (("python-sat", "1.9.dev2"), ("triton", "3.4.0"), ("torch", "2.8.0")):
        assert not allowed[name].contains(too_old, prereleases=True)


def wrong_on_the_gpu(function):
    """Its result, or the first of them, is too large by a part in 10^9."""

    def wrong(*arguments):
        result = function(*arguments)
        first = result[0] if isinstance(result, tuple) else result
        if first.is_cuda:
            first.mul_(1 + 1e-9)
        return result

    return wrong


@pytest.mark.parametrize("broken", ["convolution", "sparse", "ball"])
def test_a_gpu_whose_operators_are_wrong_is_not_used(broken, monkeypatch):
    from incbab_kernels import check

    if broken == "convolution":
        monkeypatch.setattr(check, "convolve_by_sums", wrong_on_the_gpu(check.convolve_by_sums))
    elif broken == "ball":
        monkeypatch.setattr(Ball, "least", wrong_on_the_gpu(Ball.least))
    else:
        sparse = blocks.sparse_tensor

        def scaled(matrix, device, dtype):
            return sparse(matrix * (1 + 1e-9 * (device.type == "cuda")), device, dtype)

        monkeypatch.setattr(blocks, "sparse_tensor", scaled)
    network = made(models.dense((3, 4, 2)))
    with Device(checks=True), pytest.raises(InputError, match=f"other results there.*{broken}"):
        Session(network, **PLAIN).verify(easy(network))


def test_auto_does_without_a_card_that_another_process_holds(monkeypatch):
    def busy(number):
        raise RuntimeError("CUDA error: CUDA-capable device(s) is/are busy or unavailable")

    treat_as_large(monkeypatch)
    monkeypatch.setattr("incbab.base.gpu.driver_version", lambda: "580.1")
    network = made(models.dense((3, 4, 2)))
    with Device(fails=busy, checks=True), pytest.warns(UserWarning, match="CPU is used.*busy"):
        assert Session(network).verify(easy(network)).verdict == "unsat"
