"""How a tree treats its domains: what it splits, and how hard it bounds them."""

from typing import NamedTuple

from incbab.base.options import Options
from incbab_kernels import Schedule

# Steps, alpha's and beta's rates, and their decay. More steps close more domains but cost in
# proportion, so a cold start gets many and a warm one few.
ROOT = Schedule(30, 0.4, 0.1, 0.92)
# A smooth neuron's bound is far more sensitive to its slope: measured on six sigmoid layers.
SMOOTH_ROOT = Schedule(200, 0.3, 0.1, 0.975)
WARM_ROOT = Schedule(6, 0.2, 0.1, 0.85)
NEURONS = Schedule(20, 0.4, 0.1, 0.9)
LOOK_AHEAD = Schedule(2, 0.2, 0.3, 0.9)  # it only ranks candidates
LINEAR_DOMAIN = Schedule(150, 0.2, 0.2, 0.97)  # far cheaper than the LP that follows a failure
# With 32 inputs, a network with quotients needs 11 domains if clipped, and over 40,000 if not.
_CLIPPED_INPUTS = 40


class Mode(NamedTuple):
    split_inputs: bool
    margin: Schedule
    neurons: bool = False  # bound the neurons again in each domain
    clip: bool = False
    candidates: int = 1  # neurons tried before one is split: 4 save 39% of the domains, but no time
    is_joint: bool = False  # each domain stands for several cases: see `joint`
    is_quadratic: bool = False  # so is its bound: see `quadratic`


INPUTS = Mode(split_inputs=True, margin=Schedule(5, 0.4, 0.1, 0.9), neurons=True, clip=True)
PHASES = Mode(split_inputs=False, margin=Schedule(14, 0.2, 0.3, 0.9))
# Two networks' difference is tiny beside their coefficients, so a step of beta swamps it. With such
# steps ACAS Xu against its float16 copy is open after 47,000 domains, and without it needs 7,000.
PAIRED_INPUTS = INPUTS._replace(margin=Schedule(5, 0.4, 0.0, 0.9))
JOINT = INPUTS._replace(margin=Schedule(0), is_joint=True)
QUADRATIC = Mode(split_inputs=False, margin=Schedule(0), is_quadratic=True)


def choose(split_inputs: bool, smooth: bool, free_inputs: int, options: Options) -> Mode:
    if split_inputs:
        return INPUTS
    mode = PHASES._replace(candidates=options.candidates)
    # Splitting a smooth neuron never makes it linear, so the box must shrink too, where it can.
    if options.retighten or (smooth and free_inputs <= _CLIPPED_INPUTS):
        return mode._replace(neurons=True, clip=True)
    return mode._replace(margin=mode.margin._replace(alpha_rate=0.02)) if smooth else mode
