"""Where bounds are computed."""

from typing import NamedTuple

import torch


class Backend(NamedTuple):
    device: torch.device
    tuned: bool = True  # fused kernels, or plain torch
    threads: int = 1
