"""What things cost on a device. The search plans by these counts, and never by the clock.

The unit of work is the time that two CPU cores take for one multiply-add of a bounding pass. It is
the same on every device, so a move on the host can be weighed against a batch on a GPU.
"""

import math
from typing import NamedTuple

from incbab.bounds.card import Speeds

# A neuron's and an input's elementwise share of a pass, beside the matrix products.
NEURON_WORK = 40
INPUT_WORK = 6
CURVE_WORK = 1000  # of a neuron whose line is found by bisection, one lane at a time

_WORK_A_SECOND = 3e10
# A pass moves about 100 bytes of float32 state for each neuron, which has some 250 weights.
_BYTES_A_MULTIPLY_ADD = 0.4
# Counted on the simulated GPU: the launches around any call, and those of one pass over a layer.
_LAUNCHES_A_CALL = 30
_LAUNCHES_A_LAYER = 12
_PASSES_A_CALL = 4  # a batch is about twelve calls, with fifty passes between them
_CALLS_A_BATCH = 50  # at least, so that launching takes under a quarter of a full batch's time
_TILE = 16  # domains that one multiprocessor takes in a fused kernel


class Costs(NamedTuple):
    multiply_add: float  # of a float32 pass
    exact_price: float  # of a float64 pass, beside a float32 one
    launch: float  # of starting one of torch's operators
    call: float  # of one kernel call with the Python around it, whatever its size
    chunk: float  # of one call at most: larger ones waste less, but look at the clock less often
    batch: float  # of one batch of domains; the same trade
    batch_bytes: float  # a larger batch leaves the cache, and a depth-first frontier grows with it
    most_domains: int  # in a batch
    lanes: int  # domains that run side by side, so that fewer take no less time
    state_bytes: int  # for each variable of a domain while it is bounded; 0 if that is in cache
    least_batch: int  # domains: to reach it, each is split several times over
    most_levels: int  # of such splits: more fill a batch sooner, but on an older ranking

    def layer_by_layer(self, layers: int) -> "Costs":
        """For a program that launches operators for each layer of each pass, however few tasks."""
        call = self.call + _PASSES_A_CALL * layers * _LAUNCHES_A_LAYER * self.launch
        batch = max(self.batch, _CALLS_A_BATCH * call)
        return self._replace(call=call, batch=batch, chunk=max(self.chunk, batch))


# From the kernel benchmark and the race, on two cores.
CPU = Costs(
    multiply_add=1,
    exact_price=2,
    launch=0,
    call=3e6,
    chunk=3e9,
    batch=1.5e9,
    batch_bytes=3 << 20,
    most_domains=1024,
    lanes=32,
    state_bytes=0,
    least_batch=0,
    most_levels=4,
)


def gpu_costs(speeds: Speeds) -> Costs:
    """A pass takes the time of its products, and that of moving its state through memory."""
    moving = _BYTES_A_MULTIPLY_ADD / speeds.bytes_a_second
    float32_seconds = 1 / speeds.float32_rate + moving
    float64_seconds = 1 / speeds.float64_rate + 2 * moving
    call_seconds = _LAUNCHES_A_CALL * speeds.launch_seconds + speeds.wait_seconds
    return CPU._replace(
        multiply_add=_WORK_A_SECOND * float32_seconds,
        exact_price=float64_seconds / float32_seconds,
        launch=_WORK_A_SECOND * speeds.launch_seconds,
        call=_WORK_A_SECOND * call_seconds,
        batch_bytes=math.inf,
        most_domains=1 << 15,
        lanes=512,
        state_bytes=400,
        least_batch=_TILE * speeds.multiprocessors,
        most_levels=7,
    )
