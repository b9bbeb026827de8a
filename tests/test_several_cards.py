"""Each worker gets a GPU of its own, on simulated cards."""

import os
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack

import numpy as np
import pytest
import torch

import simulated
from gpu_check import models
from gpu_check.questions import endless_query
from incbab.network.load import network_from_onnx
from incbab.properties.vnnlib.writer import query_text

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="it needs the simulated device")
SIMULATED = [sys.executable, simulated.__file__]
PLAIN = ["--device", "cuda", "--kernels", "reference"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    model = models.dense((4, 8, 3))
    (tmp_path / "n.onnx").write_bytes(model)
    query = endless_query(network_from_onnx(model, "a made network"), 0.1)
    (tmp_path / "q.vnnlib").write_text(query_text(query))
    (tmp_path / "list.csv").write_text("n.onnx,q.vnnlib,100\n" * 12)
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((12, 4), np.float32))
    (tmp_path / "use").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SIMULATED_USE", str(tmp_path / "use"))
    return tmp_path


def run(*words, **environment):
    subprocess.run([*SIMULATED, *words], env=os.environ | environment, check=True, timeout=200)


def cards_by_process(folder):
    cards = defaultdict(list)
    for path in (folder / "use").iterdir():
        process, card = path.name.split("-")
        cards[process].append(card)
    return sorted(cards.values())


COMMANDS = {
    "bench": ["bench", "list.csv", "--out", "run"],
    "certify": ["certify", "n.onnx", "x.npy", "--epsilon", "0.01", "--clip", "0", "1"],
}


@pytest.mark.parametrize("command", COMMANDS)
def test_on_one_machine(command, folder):
    run(*COMMANDS[command], *PLAIN, "--workers", "2", SIMULATED_CARDS="3")
    assert cards_by_process(folder) == [["0"], ["1"]]


def test_under_dask_whatever_the_order_in_which_each_lists_the_cards(folder):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(n_workers=0, processes=False, **settings))
        address = cluster.scheduler_address
        for listed in ("4,7", "7,4"):  # as dask-cuda does it
            words = [*SIMULATED, "dask", "worker", address, "--no-nanny", "--no-dashboard"]
            environment = os.environ | {"CUDA_VISIBLE_DEVICES": listed}
            worker = stack.enter_context(subprocess.Popen(words, env=environment))
            stack.callback(worker.kill)
        stack.enter_context(Client(address, set_as_default=False)).wait_for_workers(2, 100)
        for words in COMMANDS.values():
            run(*words, *PLAIN, "--scheduler", address)
            assert cards_by_process(folder) == [["4"], ["7"]]
            for path in (folder / "use").iterdir():
                path.unlink()


def test_when_the_first_variant_is_on_the_cpu(folder):
    (folder / "v.toml").write_text("[a]\ndevice = 'cpu'\n[b]\ndevice = 'cuda'\n")
    words = ["bench", "list.csv", "--kernels", "reference", "--workers", "2"]
    run(*words, "--out", "mixed", "--variants", "v.toml", SIMULATED_CARDS="2")
    assert cards_by_process(folder) == [["0"], ["1"]]
