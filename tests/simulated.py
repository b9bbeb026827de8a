"""A simulated CUDA device: real CPU data that raises where CUDA would, and counts what it costs.

    python tests/simulated.py verify NET SPEC --device cuda

runs a command on it, workers included. Triton's kernels are interpreted, which is slow.
"""

import contextlib
import os
import sys
import weakref
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

os.environ.setdefault("TRITON_INTERPRET", "1")  # before any kernel is defined
CUDA = torch.device("cuda", 0)
# These give the host a value, or a result whose size depends on the data.
WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "bincount"}
WAITING |= {"unique_dim", "unique_consecutive", "isin", "allclose"}
INDEXING = {"index", "index_put_", "index_put", "_index_put_impl_"}
FLOAT_ONLY = {"mm", "addmm", "mv", "addmv", "bmm", "dot", "convolution"}
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh"}
FROM_HOST = {"tensor", "as_tensor", "sparse_csr_tensor", "new_tensor"}


@cache
def operators_without_cuda():
    """By torch's own list of its operators: those with a kernel for the CPU alone."""
    import torchgen

    text = (
        Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    ).read_text()
    entries = (entry for entry in text.split("\n- func: ")[1:] if "dispatch:" in entry)
    return {
        entry.split("(")[0]
        for entry in entries
        if not any(word in entry for word in ("CUDA", "Composite", "structured_delegate"))
    }


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        if tensor.layout == torch.strided:
            return tensor.untyped_storage()
        with _disable_current_modes():
            return tensor.values().untyped_storage()


def on_device(tensor):
    return hasattr(_storage(tensor), "simulated")


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


class Device(contextlib.ExitStack):
    """`fails(n)` may raise at the n-th allocation. Any error but lack of memory then sticks."""

    def __init__(self, memory=8 << 30, fails=lambda number: None, checks=False):
        super().__init__()
        self._checks = checks  # of the kernels on first use: interpreted, they take 15 seconds
        self.memory, self._fails, self._stuck, self.aside = memory, fails, None, False
        self.launches = self.syncs = self.uploaded = self.downloaded = 0
        self.used = self.allocations = self._guards = 0
        self._copying = []

    def __enter__(self):
        answers = {
            "is_available": lambda: True,
            "current_device": lambda: 0,
            "device_count": lambda: 1,
            "set_device": lambda index: None,
            "empty_cache": lambda: None,
            "get_device_name": lambda *_: "a simulated device",
            "get_device_capability": lambda *_: (8, 0),
            "get_arch_list": lambda: ["sm_80"],
            "memory_allocated": lambda *_: self.used,
            "memory_reserved": lambda *_: self.used,
            "mem_get_info": lambda *_: (self.memory - self.used, self.memory),
            "synchronize": lambda *_: self.wait(),
            "device": self._guard,
        }
        self.enter_context(patch.multiple(torch.cuda, **answers))
        with contextlib.suppress(ImportError):
            self._interpret_triton()
        if not self._checks:
            self.enter_context(patch("incbab_kernels.check.comparisons", lambda *_: ()))
        self.enter_context(_Operators(self))
        self.enter_context(_Functions(self))
        return self

    @contextlib.contextmanager
    def _guard(self, device):
        self._guards += 1
        try:
            yield
        finally:
            self._guards -= 1

    def _interpret_triton(self):
        from triton.runtime.interpreter import GridExecutor

        run = GridExecutor.__call__

        def launch(executor, *arguments, **named):
            if not all(map(on_device, _tensors([*arguments, *named.values()]))):
                raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
            if not self._guards:
                raise RuntimeError("a Triton launch needs torch.cuda.device around it")
            self.launch()
            with self.unseen(), torch._C.DisableTorchFunction():
                return run(executor, *arguments, **named)

        self.enter_context(patch.object(GridExecutor, "__call__", launch))
        with contextlib.suppress(AttributeError):  # the interpreter's time goes by tiles
            self.enter_context(patch("incbab_kernels.cuda.fused.FusedProgram.tile", 256))

    @contextlib.contextmanager
    def unseen(self):
        before, self.aside = self.aside, True
        try:
            yield
        finally:
            self.aside = before

    def launch(self):
        if self._stuck:
            raise self._stuck
        self.launches += 1

    def wait(self):
        self.syncs += 1
        with self.unseen():
            while self._copying:
                target, values = self._copying.pop()
                target.copy_(values)

    def allocate(self, tensor):
        if hasattr(storage := _storage(tensor), "simulated"):
            return tensor
        self.allocations += 1
        try:
            self._fails(self.allocations)
        except RuntimeError as error:
            self._stuck = None if isinstance(error, torch.OutOfMemoryError) else error
            raise
        if self.used + (size := storage.nbytes()) > self.memory:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes")
        storage.simulated, self.used = True, self.used + size
        weakref.finalize(storage, lambda: setattr(self, "used", self.used - size))
        return tensor

    def move(self, tensor, upwards, dtype=None, non_blocking=False):
        self.launch()
        with self.unseen():
            copy = tensor.to(dtype or tensor.dtype, copy=True)
            size = _storage(copy).nbytes()
            if upwards:
                self.uploaded += size
                if not (non_blocking and hasattr(_storage(tensor), "pinned")):
                    self.wait()
                return self.allocate(copy)
            self.downloaded += size
            if non_blocking:  # the host sees rubbish until it has waited
                self._copying.append((copy, copy.clone()))
                return copy.fill_(1)
            self.wait()
            return copy


class _Functions(TorchFunctionMode):
    """What Python sees of a tensor's device, and the ways on and off it."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        device, kwargs, name = self.device, kwargs or {}, function.__name__
        if device.aside:
            return function(*args, **kwargs)
        if name == "__get__":
            wanted = function.__self__.__name__
            if wanted in ("device", "is_cuda") and on_device(args[0]):
                return CUDA if wanted == "device" else True
        elif name in ("to", "cpu", "cuda"):
            return self._to(name, args[0], args[1:], kwargs)
        elif name == "pin_memory":
            _storage(copy := args[0].clone()).pinned = True
            return copy
        elif name in ("numpy", "__array__") and on_device(args[0]):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        elif name == "tolist" and on_device(args[0]):
            return device.move(args[0], upwards=False).tolist()
        elif (name == "new_tensor" and on_device(args[0])) or "cuda" in str(kwargs.get("device")):
            if kwargs.get("generator") is not None:
                raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
            with device.unseen():
                made = function(*args, **kwargs | {"device": "cpu"})
            if name in FROM_HOST:
                return device.move(made, upwards=True)
            device.launches += name not in FREE
            return device.allocate(made)
        return function(*args, **kwargs)

    def _to(self, name, tensor, args, kwargs):
        target, dtype, non_blocking = torch.device(name if name != "to" else "cpu"), None, False
        if name == "to":
            target, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
            target = CUDA if any(map(on_device, _tensors(args))) else target
        if target is None or (target.type == "cuda") == on_device(tensor):
            return tensor.to(dtype or tensor.dtype)
        return self.device.move(tensor, target.type == "cuda", dtype, non_blocking)


class _Operators(TorchDispatchMode):
    """Each operator that would be a launch."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        device, kwargs = self.device, kwargs or {}
        given = [] if device.aside else list(_tensors([*args, *kwargs.values()]))
        if operator.is_view or not any(placed := list(map(on_device, given))):
            return operator(*args, **kwargs)
        name = operator.overloadpacket.__name__
        strays = [t for t, there in zip(given, placed, strict=True) if not there and t.dim()]
        if name == "copy_" and not all(placed) and (strays or placed[1]):
            device.move(args[1], upwards=placed[0])
            return operator(*args, **kwargs)
        if name in INDEXING and placed[0]:  # the host's indices are copied over
            indices = list(_tensors(args[1]))
            device.syncs += sum(t.dtype == torch.bool or not on_device(t) for t in indices)
            strays = [t for t in strays if not any(t is index for index in indices)]
        if strays or (operator._schema.is_mutable and not placed[0] and "out" not in kwargs):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        whole = name in FLOAT_ONLY and not given[0].is_floating_point()
        if whole or operator.name().removeprefix("aten::") in operators_without_cuda():
            raise NotImplementedError(f"{name} is not implemented for CUDA and {given[0].dtype}")
        if name not in FREE:
            device.launch()
        if name in WAITING or (name == "repeat_interleave" and "output_size" not in kwargs):
            device.wait()
        result = operator(*args, **kwargs)
        for tensor in _tensors([result]):
            device.allocate(tensor)
        return result


def failure_from_environment():
    """SIMULATED_STICKY names a file. An allocation deletes it, and breaks the GPU."""

    def fails(number):
        if number % 500 == 0 and (path := Path(os.environ.get("SIMULATED_STICKY", ""))).is_file():
            path.unlink()
            raise RuntimeError("CUDA error: an illegal memory access was encountered")

    return fails


def main(arguments):
    from incbab.cli.main import main as command
    from incbab.runs.workers import child, isolation

    start = isolation.subprocess.Popen

    def start_here(words, **settings):
        if child.__name__ in words:
            words = [sys.executable, __file__, "worker", *words[-2:]]
        return start(words, **settings)

    device = Device(fails=failure_from_environment(), checks=arguments[0] == "doctor")
    with patch.object(isolation.subprocess, "Popen", start_here), device:
        if arguments[0] == "worker":
            del sys.argv[1]
            child.main()
        status = command(arguments)
    print(f"{device.launches:,} launches, {device.syncs:,} synchronisations", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
