"""What the manual promises about forks, time limits and memory. The order matters."""

import multiprocessing
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import incbab
from gpu_check import models
from gpu_check.questions import endless_query, without_witnesses
from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.network.load import Network, network_from_onnx

_LIMIT = 2.0  # seconds


def _easy_query(network: Network) -> Any:
    x = models.point(network.inputs)
    label = incbab.Session(network, device="cpu").predict(x).argmax()
    return incbab.robustness(x, int(label), 1e-4)


def _in_a_fork(work: Callable[[], Any]) -> Any:
    context = multiprocessing.get_context("fork")
    results = context.Queue()

    def report() -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                results.put(work())
        except Exception as error:
            results.put(repr(error))

    context.Process(target=report, daemon=True).start()
    return results.get(timeout=30)


def fork_before_use(network: Network) -> None:
    query = _easy_query(network)
    on_gpu = incbab.Session(network, device="cuda", kernels="reference")
    require(incbab.Session(network).verify(query).verdict == "unsat", "the easy query is not unsat")
    require(not torch.cuda.is_initialized(), "a session, or an easy query, started CUDA")
    found = _in_a_fork(lambda: (on_gpu.verify(query).verdict, torch.cuda.is_initialized()))
    require(found == ("unsat", True), f"the child could not answer on the GPU: {found}")


def time_limit(network: Network, query: Any) -> Facts:
    """With nothing in Triton's cache. A first query, on plain torch, starts CUDA."""
    plain = incbab.Session(network, device="cuda", kernels="reference")
    plain.verify(query, domains=1)
    os.environ["TRITON_CACHE_DIR"] = tempfile.mkdtemp()
    session = incbab.Session(network, device="cuda", attack=False)
    result = session.verify(query, timeout=_LIMIT)
    require(result.seconds <= 1.1 * _LIMIT + 1, f"it took {result.seconds:.1f} s")
    require(result.stats.domains > 0, "no domain was bounded")
    return {"verdict": result.verdict, "seconds": figure(result.seconds)}


def fork_after_use(network: Network) -> None:
    query = _easy_query(network)
    session = incbab.Session(network, device="cuda", kernels="reference", reuse="off")
    session.verify(query)
    found = _in_a_fork(lambda: session.verify(query).verdict)
    require(found == "unsat", f"the child could not answer on the CPU: {found}")


def memory_cap(network: Network, query: Any, spare_bytes: int, domains: int) -> Facts:
    """The batches shrink, or the CPU answers; either way the search goes on."""
    torch.cuda.empty_cache()
    total = torch.cuda.get_device_properties(0).total_memory
    torch.cuda.set_per_process_memory_fraction((torch.cuda.memory_reserved() + spare_bytes) / total)
    session = incbab.Session(network, device="cuda", kernels="reference", attack=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = session.verify(query, domains=domains, timeout=20)
    require(result.stats.domains > 1, f"{result.verdict} after {result.stats.domains} domains")
    moved = any("ran out of memory" in str(warning.message) for warning in caught)
    return {"domains": result.stats.domains, "the CPU took over": moved}


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu(cold=True)
    setting.stack.enter_context(without_witnesses())
    width = 40 if setting.simulated else 256
    network = network_from_onnx(models.dense((50, width, width, width, 3)), "a made network")
    query = endless_query(network, 0.2)
    yield Check("a fork before any use of the GPU", partial(fork_before_use, network))
    yield Check("a time limit of 2 s, on a cold cache", partial(time_limit, network, query))
    yield Check("a fork after a use of the GPU", partial(fork_after_use, network))
    spare_bytes, domains = (1 << 20, 200) if setting.simulated else (64 << 20, 10_000)
    yield Check("a cap on memory", partial(memory_cap, network, query, spare_bytes, domains))
