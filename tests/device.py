"""A stand-in for a GPU, to check on any machine that the code keeps to its device.

Its tensors claim to be on the meta device, but hold numbers. As on CUDA, they cannot be mixed with
CPU tensors or handed to numpy. Whatever would make the host wait for a value is listed in `reads`.
"""

import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")

# These give the host a value, or a shape that depends on values.
_READING = {
    *("_local_scalar_dense", "equal", "is_nonzero", "allclose", "_linalg_check_errors"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Remote(torch.Tensor):
    is_meta = False  # or code would skip its checks of the values
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held._is_zerotensor():  # autograd's shorthand, which has no memory to read
            held = torch.zeros(held.shape, dtype=held.dtype)
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, held.shape, **layout, dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("A tensor has outlived its device.")

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __repr__(self):
        return f"Remote{tuple(self.shape)}"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __getitem__(self, index):
        return super().__getitem__(_as_tensors(index))

    def __setitem__(self, index, value):
        value = value if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=self.dtype)
        super().__setitem__(_as_tensors(index), value)


def _as_tensors(index):
    """torch would make a true meta tensor of a list in an index, and lose its numbers."""
    if isinstance(index, tuple):
        return tuple(map(_as_tensors, index))
    if isinstance(index, list | range | np.ndarray):
        return torch.tensor(index, dtype=None if len(index) else torch.long)
    return index


class _Generator(torch.Generator):
    device = DEVICE


class Device(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads = []

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # which spares importing it

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        checked = (args[0], args[2:]) if name in _INDEXING else (args, kwargs)
        tensors = [v for v in tree_leaves(checked) if isinstance(v, torch.Tensor)]
        source = any(isinstance(v, Remote) for v in tensors)
        target = source if kwargs.get("device") is None else kwargs["device"].type == DEVICE.type
        if name == "copy_":
            target = isinstance(args[0], Remote)
        elif source and any(v.ndim and not isinstance(v, Remote) for v in tensors):
            raise RuntimeError(f"{func} got tensors on two devices.")
        if name in _INDEXING and not source and any(isinstance(v, Remote) for v in args[1]):
            raise RuntimeError("A tensor on the CPU was indexed from the device.")
        if not (source or target):
            return func(*args, **kwargs)
        if source and (_reads(name, args, kwargs) or (not target and "copy" in name)):
            self.reads.append(f"{_caller()}: {name}")
        plain, options = tree_map_only(Remote, lambda v: v.held, (args, kwargs))
        if any(getattr(v, "is_meta", False) for v in tree_leaves(plain)):
            raise NotImplementedError(f"The stand-in has lost the numbers of an input of {func}.")
        if "device" in options:
            options["device"] = torch.device("cpu")
        result = func(*plain, **options)
        if not target:
            return result
        result = tree_map_only(torch.Tensor, Remote, result)
        return return_and_correct_aliasing(func, args, kwargs, result)


def _reads(name, args, kwargs):
    if name in _INDEXING:
        masked = any(isinstance(v, Remote) and v.dtype == torch.bool for v in args[1])
        return masked and (name == "index" or args[2].ndim > 0)
    return name in _READING or (name == "repeat_interleave" and not kwargs.get("output_size"))


def _caller():
    frame = sys._getframe()
    while frame and "hybrida" not in Path(frame.f_code.co_filename).parts[-4:-1]:
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_code.co_name}" if frame else "elsewhere"


def _through_host(make):
    """torch's constructors from lists and arrays pass by a dispatch mode, so these copy."""

    def made(data, *args, device=None, **options):
        if device is None or torch.device(device) != DEVICE or isinstance(data, torch.Tensor):
            return make(data, *args, device=device, **options)
        return make(data, *args, **options).to(DEVICE)

    return made


@contextmanager
def pretend_gpu():
    """Make `DEVICE` usable by torch and Lightning for the length of the block."""
    generator, trainer = torch.Generator, pl.Trainer

    class AnyGenerator(type):
        def __instancecheck__(cls, instance):
            return isinstance(instance, generator)

        def __call__(cls, device="cpu"):
            return _Generator() if torch.device(device) == DEVICE else generator(device)

    def make_trainer(**options):
        assert options["accelerator"] == DEVICE.type
        return trainer(**options | {"accelerator": "cpu", "strategy": SingleDeviceStrategy(DEVICE)})

    def new_tensor(self, data, dtype=None, device=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device or self.device)

    stand_ins = [
        (torch, "tensor", _through_host(torch.tensor)),
        (torch, "as_tensor", _through_host(torch.as_tensor)),
        (torch, "Generator", AnyGenerator("Generator", (), {})),
        (Remote, "new_tensor", new_tensor),
        (torch.__future__, "get_overwrite_module_params_on_conversion", lambda: True),
        (CPUAccelerator, "setup_device", lambda self, device: None),
        (pl, "Trainer", make_trainer),
    ]
    with ExitStack() as stack:
        for patch in stand_ins:
            stack.enter_context(mock.patch.object(*patch))
        yield stack.enter_context(Device())
