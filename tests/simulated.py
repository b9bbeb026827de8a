"""A simulated CUDA device: real CPU data that raises where CUDA would, and counts what it costs.

    python tests/simulated.py verify NET SPEC --device cuda

runs a command on it, workers included. Triton's kernels are interpreted, which is slow.
`python tests/simulated.py dask worker ADDRESS --no-nanny` starts a Dask worker on it.
SIMULATED_CARDS is the number of cards, and in the folder SIMULATED_USE each process leaves a file
`PID-CARD` for each card that it uses.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch

from incbab.bounds import card
from incbab.bounds.card import Speeds
from incbab_kernels import selection
from simulated_torch import Functions, Operators, card_of, storage_of, tensors_in

os.environ.setdefault("TRITON_INTERPRET", "1")  # before any kernel is defined
CUDA = torch.device("cuda", 0)
# With few multiprocessors, since batches follow those, and here each domain takes its own time.
SMALL_CARD = Speeds(5e-6, 1e-5, 1e12, 5e11, 1e11, multiprocessors=4)


class Device(contextlib.ExitStack):
    """`fails(n)` may raise at the n-th allocation. Any error but lack of memory then sticks.

    A first use does some slow things, and each is left out unless it is asked for. `checks`
    compares the kernels with the reference, `measures` times the card by `speeds` and stores that,
    and `cold` looks for the kernels in Triton's cache. Without `true_tiles` they take far larger
    ones, since the interpreter's time goes by tiles.
    """

    def __init__(
        self,
        memory=8 << 30,
        fails=lambda number: None,
        *,
        cards=1,
        speeds=SMALL_CARD,
        name="a simulated device",
        checks=False,
        measures=False,
        cold=False,
        true_tiles=False,
    ):
        super().__init__()
        self.memory = self._total = memory  # of all cards together
        self._fails, self._stuck, self.aside = fails, None, False
        self._cards, self._speeds, self._name = cards, speeds, name
        self._checks, self._measures, self._cold = checks, measures, cold
        self._true_tiles = true_tiles
        self.launches = self.syncs = self.uploaded = self.downloaded = 0
        self.used = self.peak = self.allocations = 0
        self.seconds = 0.0  # as `speeds` would have it, of launches, waits and a few operators
        self.started_in = None  # the process that started CUDA
        self.cards_used = set()
        self._current, self._guards, self._copying = 0, [], []

    def __enter__(self):
        self._answer_for_cuda()
        self._shorten_first_use()
        with contextlib.suppress(ImportError):
            self._interpret_triton()
        self.enter_context(Operators(self))
        self.enter_context(Functions(self))
        return self

    def _answer_for_cuda(self):
        properties = SimpleNamespace(
            name=self._name,
            multi_processor_count=self._speeds.multiprocessors,
            total_memory=self._total,
        )
        starting = {
            "current_device": lambda: self._current,
            "set_device": lambda index: setattr(self, "_current", self.index(index)),
            "get_device_name": lambda *_: self._name,
            "get_device_capability": lambda *_: (8, 0),
            "get_device_properties": lambda *_: properties,
            "get_arch_list": lambda: ["sm_80"],
            "mem_get_info": lambda *_: (self._total - self.used, self._total),
            "set_per_process_memory_fraction": self._cap_memory,
            "synchronize": lambda *_: self.wait(),
        }
        answers = {name: self._after_starting(answer) for name, answer in starting.items()}
        answers |= {
            "is_available": self._is_available,
            "_is_in_bad_fork": self._is_forked,
            "is_initialized": lambda: self.started_in == os.getpid(),
            "device_count": lambda: self._cards,
            "is_current_stream_capturing": lambda: False,
            "empty_cache": lambda: None,
            "memory_allocated": lambda *_: self.used,
            "memory_reserved": lambda *_: self.used,
            "max_memory_allocated": lambda *_: self.peak,
            "reset_peak_memory_stats": lambda *_: setattr(self, "peak", self.used),
            "device": self._guard,
        }
        self.enter_context(patch.multiple(torch.cuda, **answers))
        self.enter_context(patch.object(torch.backends.cuda, "is_built", lambda: True))

    def _shorten_first_use(self):
        for once in (selection.checked_walker, selection.torch_fault, card.speeds_of):
            once.cache_clear()
            self.callback(once.cache_clear)
        if not self._checks:
            self.enter_context(patch("incbab_kernels.check.comparisons", lambda *_, **__: ()))
        if not self._measures:
            self.enter_context(patch.object(card, "_read", lambda path: self._speeds))
        self.enter_context(patch.object(card, "perf_counter", lambda: self.seconds))
        if not (self._cold or selection.triton_obstacle()):
            marker = Path(self.enter_context(tempfile.TemporaryDirectory()), "filled")
            marker.touch()
            self.enter_context(patch("incbab_kernels.cuda.cache.filled_marker", lambda _: marker))

    def _is_forked(self):
        return self.started_in not in (None, os.getpid())

    def _is_available(self):
        """It starts the driver, which is enough to spoil a fork."""
        self.started_in = self.started_in or os.getpid()
        return True

    def start(self):
        if self._is_forked():
            raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")
        self.started_in = os.getpid()

    def _after_starting(self, answer):
        return lambda *arguments: self.start() or answer(*arguments)

    def _cap_memory(self, fraction, *_):
        self.memory = fraction * self._total

    def index(self, device):
        index = device if isinstance(device, int) else torch.device(device).index
        if index is not None and index >= self._cards:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return self._current if index is None else index

    @contextlib.contextmanager
    def _guard(self, device):
        self._guards.append(self.index(device))
        try:
            yield
        finally:
            self._guards.pop()

    def _interpret_triton(self):
        import triton.language as tl
        from triton.runtime.interpreter import GridExecutor

        self.enter_context(mended_interpreter())
        run = GridExecutor.__call__

        def launch(executor, *arguments, **named):
            if not self._guards:
                raise RuntimeError("a Triton launch needs torch.cuda.device around it")
            if set(map(card_of, tensors_in([*arguments, *named.values()]))) != {self._guards[-1]}:
                raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
            self.launch()
            with self.unseen(), torch._C.DisableTorchFunction():
                return run(executor, *arguments, **named)

        # The data is on the host already. Under torch 2.9, "copying" it would lose its card.
        in_place = {
            "_init_args_hst": lambda _, arguments, named: (list(arguments), named),
            "_restore_args_dev": lambda *_: None,
        }
        self.enter_context(patch.multiple(GridExecutor, __call__=launch, **in_place))
        if not (self._true_tiles or selection.triton_obstacle()):
            self.enter_context(patch("incbab_kernels.cuda.fused.FusedProgram.tile", 256))
            self.enter_context(patch("incbab_kernels.cuda.walks.B", tl.constexpr(64)))
            self.enter_context(patch("incbab_kernels.cuda.program.BLOCK", 2048))

    @contextlib.contextmanager
    def unseen(self):
        before, self.aside = self.aside, True
        try:
            yield
        finally:
            self.aside = before

    def launch(self, multiply_adds=0, dtype=None, streamed_bytes=0):
        self.start()
        if self._stuck:
            raise self._stuck
        self.launches += 1
        speeds = self._speeds
        rate = speeds.float64_rate if dtype == torch.float64 else speeds.float32_rate
        running = multiply_adds / rate + streamed_bytes / speeds.bytes_a_second
        self.seconds += max(speeds.launch_seconds, running)

    def wait(self):
        self.syncs += 1
        self.seconds += self._speeds.wait_seconds
        with self.unseen():
            while self._copying:
                target, values = self._copying.pop()
                target.copy_(values)

    def allocate(self, tensor, index):
        if hasattr(storage := storage_of(tensor), "card"):
            return tensor
        self.start()
        self.allocations += 1
        try:
            self._fails(self.allocations)
        except RuntimeError as error:
            self._stuck = None if isinstance(error, torch.OutOfMemoryError) else error
            raise
        if self.used + (size := storage.nbytes()) > self.memory:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes")
        storage.card = index
        self.used += size
        self.peak = max(self.peak, self.used)
        weakref.finalize(storage, lambda: setattr(self, "used", self.used - size))
        if index not in self.cards_used and (folder := os.environ.get("SIMULATED_USE")):
            Path(folder, f"{os.getpid()}-{_card_name(index)}").touch()
        self.cards_used.add(index)
        return tensor

    def move(self, tensor, index, dtype=None, non_blocking=False):
        """To the card with this index, or to the host if that is None."""
        self.launch()
        with self.unseen():
            copy = tensor.to(dtype or tensor.dtype, copy=True)
            size = storage_of(copy).nbytes()
            if index is not None:
                self.uploaded += size
                if not (non_blocking and hasattr(storage_of(tensor), "pinned")):
                    self.wait()
                return self.allocate(copy, index)
            self.downloaded += size
            if non_blocking:  # the host sees rubbish until it has waited
                self._copying.append((copy, copy.clone()))
                return copy.fill_(1)
            self.wait()
            return copy


@contextlib.contextmanager
def few_steps():
    """Shorter schedules and smaller batches: the interpreter takes a tenth of a second a step."""
    from incbab.bounds import backend
    from incbab.search import expansion, modes

    changes = {"ROOT": modes.ROOT._replace(steps=2)}
    for name in ("PHASES", "INPUTS"):
        mode = getattr(modes, name)
        changes[name] = mode._replace(margin=mode.margin._replace(steps=3))
    costs, few = backend.gpu_costs, {"least_batch": 32, "most_domains": 64}
    with (
        patch.multiple(modes, **changes),
        patch.object(expansion, "LINEAR_DOMAIN", modes.LINEAR_DOMAIN._replace(steps=3)),
        patch.object(backend, "gpu_costs", lambda speeds: costs(speeds)._replace(**few)),
    ):
        yield


@contextlib.contextmanager
def mended_interpreter():
    """Two changes to how Triton's interpreter takes over the language. Neither alters a result."""
    from triton.runtime import interpreter

    patch_tensor, patch_language = interpreter._patch_lang_tensor, interpreter._patch_lang
    run, patched = interpreter.GridExecutor.__call__, set()

    def with_index(tensor, *scope):
        """Up to Triton 3.6 it takes `int` of an array of one number, which NumPy 2.4 refuses."""
        patch_tensor(tensor, *scope)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    def once_a_launch(function):
        """Doing it again for every inner call takes most of the interpreter's time."""
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch_language(function)

    def launch(*arguments, **named):
        patched.clear()
        return run(*arguments, **named)

    with (
        patch.multiple(interpreter, _patch_lang_tensor=with_index, _patch_lang=once_a_launch),
        patch.object(interpreter.GridExecutor, "__call__", launch),
    ):
        yield


def _visible_cards():
    everyone = map(str, range(int(os.environ.get("SIMULATED_CARDS", 1))))
    return (os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(everyone)).split(",")


def _card_name(index):
    return _visible_cards()[index]


def failure_from_environment():
    """SIMULATED_STICKY names a file. An allocation deletes it, and breaks the GPU."""

    def fails(number):
        if number % 500 == 0 and (path := Path(os.environ.get("SIMULATED_STICKY", ""))).is_file():
            path.unlink()
            raise RuntimeError("CUDA error: an illegal memory access was encountered")

    return fails


@contextlib.contextmanager
def simulated_children():
    """The solvers and the compilers that incbab starts get a simulated device too."""
    start = subprocess.Popen.__init__

    def start_here(process, words, *others, **settings):
        if list(words[1:3]) == ["-P", "-m"]:
            words = [sys.executable, __file__, *words[3:]]
        start(process, words, *others, **settings)

    with patch.object(subprocess.Popen, "__init__", start_here):
        yield


def main(arguments):
    from incbab.cli.main import main as command
    from incbab.runs.workers import child
    from incbab_kernels import warm

    first, *rest = arguments
    device = Device(
        fails=failure_from_environment(),
        cards=len(_visible_cards()),
        checks=first == "doctor",
        cold=first == warm.__name__,
    )
    with simulated_children(), device:
        sys.argv[1:] = rest
        if first == child.__name__:
            return child.main()
        if first == warm.__name__:
            return warm.main(rest)
        if first == "dask":
            from dask.cli import run_cli

            return run_cli()
        status = command(arguments)
    print(f"{device.launches:,} launches, {device.syncs:,} synchronisations", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
