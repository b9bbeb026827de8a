"""The same queries on both devices: when is it worth moving a small network to the GPU?"""

from collections.abc import Iterator, Sequence
from functools import partial

import incbab
from gpu_check import models
from gpu_check.questions import endless_query, without_witnesses
from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.network.load import network_from_onnx

# The widths of each network, and a radius.
_REAL = {
    "ACAS Xu's size": ((5, *[50] * 6, 5), 1.0),
    "MNIST 256x2's size": ((784, 256, 256, 10), 0.05),
    "MNIST 256x6's size": ((784, *[256] * 6, 10), 0.02),
}
_SIMULATED = {"a tiny network": ((4, 12, 12, 2), 1.0)}
_SECONDS = 5  # for each query


def _on_both(widths: Sequence[int], epsilon: float, budgets: Sequence[int]) -> Facts:
    network = network_from_onnx(models.dense(widths), "a made network")
    query = endless_query(network, epsilon)
    facts = {}
    for device in ("cpu", "cuda"):
        session = incbab.Session(network, device=device, reuse="off", attack=False, milp=False)
        session.verify(query, domains=1)  # loading is not what is compared
        for domains in budgets:
            result = session.verify(query, domains=domains, timeout=_SECONDS)
            require(result.verdict != "unsat", f"unsat on {device}, although there are witnesses")
            facts[f"{device}, {result.stats.domains} domains, seconds"] = figure(result.seconds)
    return facts


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu()
    setting.stack.enter_context(without_witnesses())
    networks = _SIMULATED if setting.simulated else _REAL
    budgets = (8,) if setting.simulated else (1, 2000, 50_000)
    for name in setting.some(list(networks)):
        yield Check(name, partial(_on_both, *networks[name], budgets))
