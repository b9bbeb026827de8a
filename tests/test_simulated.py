"""Whole queries and commands on the simulated GPU, against the CPU and an independent MILP."""

import csv
import json
import os
import re
import subprocess
import sys
import warnings
from unittest.mock import patch

import numpy as np
import pytest
import torch

import simulated
from conftest import treat_as_large
from graphs import MAKERS, RandomGraph
from incbab import InputError, Session, certify, compare, explain, linear_query, radius, split
from incbab.base import gpu
from incbab.cli.main import main
from incbab.network.export import dense_model
from incbab.network.load import network_from_onnx
from incbab.properties.vnnlib.writer import query_text
from incbab.search.tree import Tree
from incbab.workflows.docking import system
from oracle import as_network, least_excess, preactivations, random_layers
from simulated import CUDA, Device

pytest.importorskip("triton")
pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # numpy's, in the interpreter
    pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU compiles the kernels"),
]
PLAIN = {"device": "cuda", "kernels": "reference"}


@pytest.fixture(autouse=True)
def few_steps():
    with simulated.few_steps():
        yield


def problem(seed, sizes, gap):
    """A network, and a query that is unsat by `gap`."""
    layers, ones = random_layers(np.random.default_rng(seed), sizes), np.ones(sizes[0])
    limit = least_excess(layers, -ones, ones, [[1]], np.zeros(1)) - gap
    return layers, linear_query(-ones, ones, ([1], [limit]))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: x.numpy(),
        lambda x: np.asarray(x),
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: x.long() @ x.long(),
        lambda x: torch.histogram(x, 2),
        lambda x: x.new_zeros(1000),
    ],
)
def test_the_device_raises_where_cuda_would(mistake):
    mistake(torch.ones(3))
    with Device(memory=1000), pytest.raises((RuntimeError, TypeError)):
        mistake(torch.ones(3, device=CUDA))


def test_the_device_counts():
    with Device() as device:
        x = torch.ones(4).to(CUDA)
        late = (x[1:] * 2).to("cpu", non_blocking=True)
        assert x.device == CUDA and late.tolist() != [2, 2, 2] and device.used == 16
        assert float(x.sum()) == 4 and late.tolist() == [2, 2, 2]
        assert (device.launches, device.syncs, device.uploaded, device.downloaded) == (5, 2, 16, 12)


@pytest.mark.parametrize("how", ["relu", "input"])
@pytest.mark.parametrize(("gap", "verdict"), [(0.05, "unsat"), (-0.01, "sat")])
def test_the_interpreted_kernels_decide_as_the_milp_does(how, gap, verdict):
    layers, query = problem(0, [3, 6, 6, 1], gap)
    with Device() as device:
        assert (
            Session(as_network(layers), device="cuda", split=how).verify(query).verdict == verdict
        )
    assert device.launches


@pytest.mark.parametrize("how", ["relu", "input"])
def test_a_steady_batch_waits_three_times_and_moves_no_weights(how, monkeypatch):
    monkeypatch.setattr("incbab.planning.quadratic.suits", lambda root: False)
    layers, steps, step = random_layers(np.random.default_rng(0), [12, 60, 60, 1]), [], Tree.step

    def counted(tree):
        before = device.syncs, device.uploaded
        step(tree)
        steps.append((device.syncs - before[0], device.uploaded - before[1]))

    query = linear_query(-np.ones(12), np.ones(12), ([1], [-6]))
    kernels = "tuned" if how == "input" else "reference"  # only bounding neurons needs the fused
    with Device() as device, patch.object(Tree, "step", counted):
        session = Session(
            as_network(layers), device="cuda", split=how, attack=False, kernels=kernels
        )
        assert session.verify(query, domains=170).verdict == "timeout"
    syncs, uploaded = np.median(steps, 0)
    assert len(steps) > 2 and syncs <= 3 and uploaded < layers[1][0].size


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("operator", sorted(MAKERS)[::4])
def test_general_operators_get_the_cpus_bounds(operator, large, monkeypatch):
    g = RandomGraph([5, *operator.encode()])
    for name in ("Relu", operator):
        g.grow(name)
    if large:
        treat_as_large(monkeypatch, columns=len(operator) % 2)
    network = network_from_onnx(g.model(), "random")
    centre = g.rng.normal(size=network.inputs)
    query = linear_query(centre - 0.1, centre + 0.1, (np.ones(network.outputs), [1e9]))
    expected = Session(network).enclose(query)
    with Device():
        session = Session(network, **PLAIN)
        np.testing.assert_allclose(session.enclose(query), expected, rtol=1e-6, atol=1e-6)
        assert session.verify(query).verdict == "sat"


@pytest.mark.parametrize("seed", range(12))
def test_running_out_of_memory_anywhere_changes_no_verdict(seed, be_impatient, monkeypatch):
    layers, query = problem(seed, [5, 10, 10, 1], gap := (0.01, -0.001)[seed % 3 == 0])
    random, failures = np.random.default_rng(seed), []
    if seed % 2:
        be_impatient(monkeypatch)

    def fails(number):
        if random.random() < 4 ** -(4 + seed % 3):
            failures.append(number)
            raise torch.OutOfMemoryError("CUDA out of memory")

    with Device(fails=fails), warnings.catch_warnings(action="ignore"):
        session = Session(
            as_network(layers), **PLAIN, split=("relu", "input")[seed > 7], reuse="off"
        )
        while not failures:
            assert session.verify(query).verdict == ("unsat" if gap > 0 else "sat")


def test_auto_takes_the_gpu_only_for_long_work(monkeypatch):
    layers, query = problem(1, [6, 16, 16, 1], 0.01)
    for work, used in ((1e10, False), (1e7, True)):
        monkeypatch.setattr("incbab.engines.devices._CPU_WORK", work)
        with Device() as device:
            assert Session(as_network(layers), kernels="reference").verify(query).verdict == "unsat"
        assert bool(device.launches) == used


def test_workflows_agree_with_the_cpu(tmp_path):
    network = as_network(random_layers(np.random.default_rng(2), [2, 4, 2]))
    x, (layers, query) = np.float32([0.3, -0.2]), problem(3, [2, 5, 1], 0.05)

    def answers(**options):
        session = Session(network, cache=tmp_path / str(len(options)), attack=False, **options)
        found = radius(session, x, precision=0.1)
        assert found.complete
        verdict = split(Session(as_network(layers), **options), query, first_budget="2d").verdict
        return found.lower, explain(session, x, epsilon=1.5 * found.upper).fixed, verdict

    expected = answers()
    with Device():
        lower, *rest = answers(device="cuda")
    assert abs(lower - expected[0]) <= 0.1 and tuple(rest) == expected[1:]


def test_certify_compare_and_balls_agree_with_the_cpu():
    random = np.random.default_rng(2)
    layers, x = random_layers(random, [3, 6, 4, 2]), random.normal(size=(4, 3))
    network, other = as_network(layers), as_network([(w * np.float32(1.01), b) for w, b in layers])
    labels = [Session(network).predict(one).argmax() for one in x]
    ranges = linear_query(-np.ones(3), np.ones(3), ([1, 0], [0]))

    def answers(**options):
        session = Session(network, **options)
        lists = [
            certify(session, x, labels, epsilon=[0.3, 1, 3], norm=n).verdicts for n in ("inf", 2, 1)
        ]
        return lists, [
            compare(network, other, ranges, tolerance=t, **options).verdict for t in (1e-3, 0.2)
        ]

    expected = answers()
    with Device() as device:
        assert answers(**PLAIN) == expected and device.launches
    assert expected[1] == ["sat", "unsat"] and {"sat", "unsat"} == set(np.ravel(expected[0]))


def on_device(*words, **environment):
    command = [sys.executable, simulated.__file__, *map(str, words)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_a_sticky_error_costs_one_row(tmp_path):
    layers, query = problem(1, [6, 12, 12, 1], 0.05)
    (tmp_path / "n.onnx").write_bytes(dense_model(layers))
    (tmp_path / "q.vnnlib").write_text(query_text(query))
    (tmp_path / "list.csv").write_text("n.onnx,q.vnnlib,100\n" * 3)
    (tmp_path / "break").touch()
    flags = "--device", "cuda", "--kernels", "reference", "--out", tmp_path / "run"
    on_device("bench", tmp_path / "list.csv", *flags, SIMULATED_STICKY=str(tmp_path / "break"))
    rows = list(csv.DictReader((tmp_path / "run" / "results.csv").read_text().splitlines()))
    assert [row["verdict"] for row in rows] == ["error", "unsat", "unsat"]
    assert "CUDA error" in rows[0]["error"]


def test_commands_agree_with_the_cpu(tmp_path, capsys):
    layers, query = problem(0, [3, 6, 1], 0.05)
    ones = np.ones(3)
    least = least_excess(layers, -ones, ones, [[1]], np.zeros(1))
    greatest = -least_excess(layers, -ones, ones, [[-1]], np.zeros(1))
    network, true, false = (tmp_path / name for name in ("n.onnx", "true.vnnlib", "false.vnnlib"))
    network.write_bytes(dense_model(layers))
    true.write_text(query_text(query))
    false.write_text(query_text(linear_query(-ones, ones, ([1], [least + 0.01]))))

    def on_both(*words):
        """What a command prints as JSON on the CPU, and on the device."""
        words = [*map(str, words), "--json"]
        assert main(words) == 0
        expected = json.loads(capsys.readouterr().out)
        with Device() as device:
            assert main([*words, "--device", "cuda"]) == 0
        assert device.launches
        return expected, json.loads(capsys.readouterr().out)

    for command in ("verify", "split"):
        assert [one["verdict"] for one in on_both(command, network, true)] == ["unsat"] * 2
    for answer in on_both("verify", network, false, "--kernels", "reference"):
        x = np.ravel(answer["witness"]["x"])
        assert np.abs(x).max() <= 1 and preactivations(layers, x)[-1] <= least + 0.01 + 1e-6
    for answer in on_both("bounds", network, true, "--kernels", "reference", "--timeout", 100):
        assert answer["lower"][0] <= least + 1e-7 and greatest - 1e-7 <= answer["upper"][0]
        ends = [answer[name][0] for name in ("lower", "least_seen", "upper", "greatest_seen")]
        assert ends == pytest.approx([least, least, greatest, greatest], abs=1e-3)
    verdicts = {"digits_small.vnnlib": "unsat", "digits_large.vnnlib": "sat"}
    assert on_both("demo", "--kernels", "reference") == (verdicts, verdicts)


def test_docking_runs_on_the_device(tmp_path, capsys, monkeypatch):
    """It proves just the cells that the CPU proves of the networks that it has trained."""
    monkeypatch.setattr(system, "cells", lambda limit, every=system.cells: every(limit)[::150])
    words = "docking --samples 300 --max-rounds 1 --kernels reference --json"
    with Device() as device:
        assert main([*words.split(), "--device", "cuda", "--out", str(tmp_path)]) == 0
    report = json.loads(capsys.readouterr().out)
    verdicts = [
        Session(tmp_path / network, device="cpu").verify(tmp_path / spec).verdict
        for network, spec, _ in csv.reader((tmp_path / "instances.csv").read_text().splitlines())
    ]
    assert device.launches and set(verdicts) == {"sat", "unsat"}
    assert (report["proved"], report["cells"]) == (verdicts.count("unsat"), len(verdicts))


def test_the_doctor_checks_every_kernel_on_both_devices():
    run = on_device("doctor", "--json")
    report = json.loads(run.stdout)
    assert run.returncode == 0 and "simulated" in report["machine"]["cuda:0"]
    devices = [check["device"] for check in report["kernels"] if check["milliseconds"]]
    assert len(devices) == len(report["kernels"])
    assert devices.count("cuda:0") == devices.count("cpu") > 10


def test_an_old_driver_or_card_is_named(tmp_path, monkeypatch):
    network = as_network(random_layers(np.random.default_rng(0), [2, 2, 1]))
    (driver := tmp_path / "version").write_text(
        "NVRM version: NVIDIA Kernel Module  535.104.05  Sat"
    )
    monkeypatch.setattr(gpu, "_DRIVER", driver)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    with pytest.warns(UserWarning, match="driver 580, and it is 535.104.05.*CUDA 12.6"):
        Session(network)
    older = patch.object(torch.cuda, "get_device_capability", lambda: (7, 0))
    with Device(), older, pytest.raises(InputError, match="the card is sm_70"):
        Session(network, device="cuda").verify(linear_query([0, 0], [1, 1], ([1], [0])))


def test_bench_gives_the_published_verdict_in_each_family_of_the_race(shared, tmp_path):
    """On plain torch: the interpreted kernels take five minutes for these."""
    chosen = (
        "1_4.*prop_3 256x2.*prop_10_0.05 medical.*_170 img4549 prop_11_ N=8_3 vdp_4 5_2.*prop_2"
    )
    folder, lines, expected = shared / "benchmarks", [], []
    for pattern in chosen.split():
        line = re.search(f".*{pattern}.*", (folder / "race.csv").read_text())[0]
        network, spec, _ = line.split(",")
        family = network.split("/")[0]
        for row in csv.DictReader((folder / family / "expected.csv").read_text().splitlines()):
            if (f"{family}/{row['onnx']}", f"{family}/{row['vnnlib']}") == (network, spec):
                expected.append(row["verdict"])
        lines.append(f"{folder / network},{folder / spec},200\n")
    (tmp_path / "list.csv").write_text("".join(lines))
    flags = "--device", "cuda", "--kernels", "reference", "--out", tmp_path / "run"
    on_device("bench", tmp_path / "list.csv", *flags)
    rows = list(csv.DictReader((tmp_path / "run" / "results.csv").read_text().splitlines()))
    assert [row["verdict"] for row in rows] == expected
