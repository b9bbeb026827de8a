"""How torch behaves on the simulated GPU: where tensors are, and each operator that is launched."""

from functools import cache
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

# These give the host a value, or a result whose size depends on the data.
WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "bincount"}
WAITING |= {"unique_dim", "unique_consecutive", "isin", "allclose"}
INDEXING = {"index", "index_put_", "index_put", "_index_put_impl_"}
PRODUCTS = {"mm", "addmm", "mv", "addmv", "bmm", "dot"}
CONVOLUTIONS = {"convolution", "_convolution"}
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


def storage_of(tensor):
    with torch._C.DisableTorchFunction():
        if tensor.layout == torch.strided:
            return tensor.untyped_storage()
        with _disable_current_modes():
            return tensor.values().untyped_storage()


def card_of(tensor):
    """Its index; None on the host."""
    return getattr(storage_of(tensor), "card", None)


def on_device(tensor):
    return card_of(tensor) is not None


def tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


class Functions(TorchFunctionMode):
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
                return torch.device("cuda", card_of(args[0])) if wanted == "device" else True
        elif name in ("to", "cpu", "cuda"):
            return self._to(name, args[0], args[1:], kwargs)
        elif name == "pin_memory":
            device.start()
            storage_of(copy := args[0].clone()).pinned = True
            return copy
        elif name in ("numpy", "__array__") and on_device(args[0]):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        elif name == "tolist" and on_device(args[0]):
            return device.move(args[0], None).tolist()
        elif "cuda" in str(kwargs.get("device")):
            return self._made(function, args, kwargs, device.index(kwargs["device"]))
        elif name == "new_tensor" and on_device(args[0]):
            return self._made(function, args, kwargs, card_of(args[0]))
        return function(*args, **kwargs)

    def _made(self, function, args, kwargs, card):
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        with self.device.unseen():
            made = function(*args, **kwargs | {"device": "cpu"})
        if function.__name__ in FROM_HOST:
            return self.device.move(made, card)
        if function.__name__ not in FREE:
            self.device.launch()
        return self.device.allocate(made, card)

    def _to(self, name, tensor, args, kwargs):
        target, dtype, non_blocking = torch.device(name if name != "to" else "cpu"), None, False
        if name == "to":
            target, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
            for other in filter(on_device, tensors_in(args)):
                target = torch.device("cuda", card_of(other))
        card = self.device.index(target) if target and target.type == "cuda" else None
        if target is None or card == card_of(tensor):
            return tensor.to(dtype or tensor.dtype)
        return self.device.move(tensor, card, dtype, non_blocking)


def _as_tf32(tensor):
    """With ten bits of mantissa."""
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _convolved(operator, args):
    """As cuDNN may do it: float32 in TF32, and float64 by an FFT, which spreads its rounding."""
    told = operator.overloadpacket.__name__ == "_convolution"
    cudnn = args[11] if told else torch.backends.cudnn.enabled
    tf32 = args[12] if told else torch.backends.cudnn.conv.fp32_precision == "tf32"
    if cudnn and tf32:
        args = (_as_tf32(args[0]), _as_tf32(args[1]), *args[2:])
    result = operator(*args)
    if cudnn and result.dtype == torch.float64 and result.numel():
        result += 2.0**-53 * result.abs().max()
    return result


def _computed(operator, name, args, kwargs):
    if name in CONVOLUTIONS:
        return _convolved(operator, args)
    if name in ("mm", "addmm", "bmm") and torch.backends.cuda.matmul.fp32_precision == "tf32":
        args = (*args[:-2], *map(_as_tf32, args[-2:]))
    return operator(*args, **kwargs)


class Operators(TorchDispatchMode):
    """Each operator that would be a launch."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        device, kwargs = self.device, kwargs or {}
        given = [] if device.aside else list(tensors_in([*args, *kwargs.values()]))
        if operator.is_view:
            return operator(*args, **kwargs)
        places = list(map(card_of, given))
        cards = set(places) - {None}
        if not cards:
            return operator(*args, **kwargs)
        name, placed = operator.overloadpacket.__name__, [card is not None for card in places]
        strays = [t for t, there in zip(given, placed, strict=True) if not there and t.dim()]
        if name == "copy_" and not all(placed) and (strays or placed[1]):
            device.move(args[1], places[0])
            return operator(*args, **kwargs)
        if name in INDEXING and placed[0]:  # the host's indices are copied over
            indices = list(tensors_in(args[1]))
            device.syncs += sum(t.dtype == torch.bool or not on_device(t) for t in indices)
            strays = [t for t in strays if not any(t is index for index in indices)]
        into_host = operator._schema.is_mutable and not placed[0] and "out" not in kwargs
        if strays or into_host or len(cards) > 1:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        self._check_support(operator, name, given[0], kwargs)
        if name not in FREE:
            product = args[0].numel() * args[1].shape[-1] if name == "mm" else 0
            streamed = 2 * given[0].nbytes if name == "add_" else 0
            device.launch(product, given[0].dtype, streamed)
        if name in WAITING or (name == "repeat_interleave" and "output_size" not in kwargs):
            device.wait()
        result = _computed(operator, name, args, kwargs)
        (card,) = cards
        for tensor in tensors_in([result]):
            device.allocate(tensor, card)
        return result

    @staticmethod
    def _check_support(operator, name, first, kwargs):
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        whole = name in PRODUCTS | CONVOLUTIONS and not first.is_floating_point()
        if whole or operator.name().removeprefix("aten::") in operators_without_cuda():
            raise NotImplementedError(f"{name} is not implemented for CUDA and {first.dtype}")
