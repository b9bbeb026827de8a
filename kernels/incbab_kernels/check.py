"""Each kernel against the reference on the CPU. A GPU is trusted only once they match."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from incbab_kernels.blocks import rounds_float32
from incbab_kernels.functions import Kind
from incbab_kernels.interface import Descent, Program, Schedule, SparseSystem, Tasks
from incbab_kernels.reference import ReferenceProgram
from incbab_kernels.samples import Sample, Shape, draw
from incbab_kernels.windows import convolve_by_sums

Maker = Callable[[SparseSystem, torch.device], Program]
Run = Callable[[Any, Sample], Any]  # of a program on a sample

SHAPES: Mapping[str, Shape] = MappingProxyType(
    {
        "ReLU": Shape(),
        "sigmoid": Shape(second=Kind.SIGMOID),
        # Too large for the fused kernel, and held as sparse matrices, as a small convolution is.
        "sparse": Shape(widths=(1100, 1000, 2), domains=3, density=0.01),
        # A ball for each domain, over more inputs than a block.
        "L2 ball": Shape(inputs=35, widths=(9, 5, 2), domains=3, norm=2),
        "L1 ball": Shape(inputs=35, widths=(9, 5, 2), domains=3, norm=1),
    }
)
_TF32_TOLERANCE = 0.05  # where the caller lets torch round float32 products to ten bits


class Comparison(NamedTuple):
    name: str
    kernel: str  # the Triton kernel that it tests, if any
    run: Callable[[], Any]  # does it again, for timing
    fault: str  # what was wrong, if anything


class _Trial(NamedTuple):
    name: str
    run: Run
    expected: Run  # the same, in float64 where there is a choice
    tolerance: float
    fused_kernel: str  # the one that it tests in a small system of ReLUs,
    layer_kernel: str  # and in any other


def _margins(program: Program, sample: Sample, exact: bool, steps: int) -> list[Tensor]:
    duals = torch.zeros_like(sample.ranges.bounds, dtype=torch.float32)
    duals[:, 0] = 0.25  # not zero: there a curve's line touches twice, and rounding picks the step
    duals[:, 0, ::2] = torch.nan
    duals[:, 1, sample.system.hidden :] = 0.5
    tasks = Tasks(torch.arange(len(duals), device=duals.device), duals)
    return [program.bound(sample.ranges, tasks, Schedule(steps), exact).value, duals]


def _margin_values(program: Program, sample: Sample, exact: bool, steps: int) -> list[Tensor]:
    """A step goes by its gradient's sign, which rounding may flip. That hardly moves the bound."""
    return _margins(program, sample, exact, steps)[:1]


def _neurons(program: Program, sample: Sample) -> list[Tensor]:
    """The ends of one neuron of the second layer in each domain."""
    ranges = sample.ranges
    first, last = sample.system.starts[1:3]
    domain = torch.arange(len(ranges.bounds), device=ranges.box.device)
    neuron = first + domain % (last - first)
    if hasattr(program, "tighten"):
        bounds = ranges.bounds.clone()
        bounds[domain, 0, neuron] = -1e9
        bounds[domain, 1, neuron] = 1e9
        chosen = neuron[:, None] == torch.arange(first, last, device=domain.device)
        program.tighten(ranges._replace(bounds=bounds), 1, chosen, True)
        return list(bounds[domain, :, neuron].unbind(1))
    ends = []
    for side in (1, -1):
        tasks = Tasks(domain, None, 1, neuron, torch.full_like(domain, side))
        ends.append(side * program.bound(ranges, tasks, Schedule(), True).value)
    return ends


def _attack(program: Program, sample: Sample) -> list[Tensor]:
    points = sample.ranges.box.mean(1).float()
    limits = sample.ranges.bounds[:, 1, sample.system.hidden :].contiguous()
    least = program.descend(points, sample.ranges.box, limits, Descent(2), sample.ranges.ball)
    return [least, points]


def _trials(shape: Shape, device: torch.device) -> list[_Trial]:
    """Those in float64 come first."""

    def margins(name: str, run: Callable[..., Any], steps: int, tolerance: float) -> _Trial:
        exact = name.endswith("float64")
        if not exact and rounds_float32(device):
            tolerance = _TF32_TOLERANCE
        expected = partial(run, exact=True, steps=steps)
        layer_kernel = "ascend_kernel" if steps else "relax_kernel"
        own = partial(expected, exact=exact)
        return _Trial(name, own, expected, tolerance, "bound_kernel", layer_kernel)

    # A curve's steps amplify rounding, and a ball's minimiser has ties.
    steady = shape.second == Kind.RELU and not shape.norm
    optimised, tolerance = (_margins, 1e-4) if steady else (_margin_values, 1e-2)
    return [
        margins("margins in float64", _margins, 0, 1e-11),
        _Trial("neurons", _neurons, _neurons, 1e-11, "tighten_kernel", "relax_kernel"),
        margins("optimising in float64", optimised, 3, tolerance),
        margins("margins in float32", _margins, 0, 1e-3),
        margins("optimising in float32", _margin_values, 1, 1e-2),
        _Trial("attack", _attack, _attack, 1e-3, "descend_kernel", ""),
    ]


def _fault(run: Callable[[], list[Tensor]], expected: list[Tensor], tolerance: float) -> str:
    try:
        found = [tensor.cpu() for tensor in run()]
        torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance, equal_nan=True)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # unable to compile, or wrong: the answer is the same
        return " ".join(str(error).split())[:200] or repr(error)
    return ""


def compare_on(
    name: str, shape: Shape, make: Maker, device: torch.device, proofs_only: bool = False
) -> Iterator[Comparison]:
    """Each trial on one sample; with `proofs_only`, those whose result a verdict can rest on."""
    host = draw(shape)
    sample = host.to(device)
    program = make(sample.system, sample.ranges.box.device)
    reference = ReferenceProgram.of(host.system, torch.device("cpu"))
    for trial in _trials(shape, device)[: 2 if proofs_only else None]:
        run = partial(trial.run, program, sample)
        fault = _fault(run, trial.expected(reference, host), trial.tolerance)
        kernel = trial.fused_kernel if hasattr(program, "tighten") else trial.layer_kernel
        yield Comparison(f"{name}, {trial.name}", kernel, run, fault)


def _compare_convolutions(device: torch.device) -> Comparison:
    """Each result must be good to its own terms, although its neighbours are far larger."""
    random = torch.Generator().manual_seed(0)
    sizes = 10.0 ** torch.linspace(-20, 20, 40, dtype=torch.float64)
    x = sizes * torch.randn(2, 2, 3, 40, dtype=torch.float64, generator=random)
    filters = torch.randn(2, 5, 3, 3, dtype=torch.float64, generator=random)
    taps = torch.arange(39) + torch.arange(3)[:, None]
    terms = convolve_by_sums(x.abs(), filters.abs(), taps)
    expected = convolve_by_sums(x, filters, taps) / terms

    def run() -> list[Tensor]:
        return [convolve_by_sums(*(part.to(device) for part in (x, filters, taps))).cpu() / terms]

    return Comparison("convolution in float64", "", run, _fault(run, [expected], 1e-14))


def comparisons(
    make: Maker, device: torch.device, proofs_only: bool = False
) -> Iterator[Comparison]:
    """On every kind of sample."""
    for name, shape in SHAPES.items():
        yield from compare_on(name, shape, make, device, proofs_only)
    yield _compare_convolutions(device)
