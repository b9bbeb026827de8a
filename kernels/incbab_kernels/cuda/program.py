"""The reference's walk over the layers, with the Triton kernels in its hooks."""

from typing import Any

import torch
from torch import Tensor

from incbab_kernels import lines
from incbab_kernels.cuda.relu import ascend_kernel, relax_kernel
from incbab_kernels.functions import Kind
from incbab_kernels.lines import Layer, Pace
from incbab_kernels.reference import ReferenceProgram

BLOCK = 256
OPTIONS = {
    "num_stages": 1,  # no load may be moved ahead of the barrier that it follows
    "num_warps": 8,  # with four, each thread holds so much of a tile that it spills registers
    "maxnreg": 255,  # the most there are; left to itself, ptxas spills some to stay within 128
    "enable_fp_fusion": True,  # a fused multiply-add only rounds less
}


def launch(kernel: Any, grid: tuple[int, ...], first: Tensor, *others: Any) -> None:
    with torch.cuda.device(first.device if first.is_cuda else -1):  # Triton takes the current one
        kernel[grid](first, *others, **OPTIONS)


def _layout(layer: Layer) -> tuple[int, int, int]:
    """The distance between fields and between tasks, and the width."""
    field = layer.high.storage_offset() - layer.low.storage_offset()
    return int(field), layer.low.stride(0), layer.low.shape[1]


class TritonProgram(ReferenceProgram):
    @staticmethod
    def relax(kind: int, layer: Layer, bias: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
        if kind != Kind.RELU or not layer.low.numel():
            return lines.relax(kind, layer, bias, slack)
        lam = bias.new_empty(layer.low.shape)
        constant = bias.new_empty(len(layer.low))
        launch(
            relax_kernel, (len(lam),), layer.low, bias, slack, lam, constant, *_layout(layer), BLOCK
        )
        return lam, constant

    @staticmethod
    def ascend(kind: int, layer: Layer, z: Tensor, pace: Pace) -> Tensor:
        if kind != Kind.RELU or not layer.low.numel():
            return lines.ascend(kind, layer, z, pace)
        values = z.contiguous()
        typical = layer.coefficient.abs().mean(1)
        grid = (len(z), -(-z.shape[1] // BLOCK))
        running = pace.running.view(torch.int8)
        launch(
            ascend_kernel,
            grid,
            layer.low,
            values,
            typical,
            running,
            pace[:3],
            *_layout(layer),
            BLOCK,
        )
        return values
