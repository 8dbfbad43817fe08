"""Tensors that claim to be on an accelerator, and refuse what CUDA refuses."""

import copy

import torch
from torch import Tensor

from .atomics import in_any_order
from .card import card
from .generators import drawing_on_device

aten = torch.ops.aten
_CPU = torch.device("cpu")
# Device 0 is like CUDA. Device 1 is like Apple's MPS, which has no float64.
_WITHOUT_FLOAT64 = 1
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class DeviceTensor(Tensor):
    """Has the shape and the device. The values are in ``host``, a CPU tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host, device):
        if device.index == _WITHOUT_FLOAT64 and host.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"Cannot convert a tensor on {device} to float64, which it lacks")
        tensor = Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=device
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if operator.overloadpacket is aten.to:
            # Inference mode hands this over whole, with the device in any position.
            return operator.decompose(*args, **(kwargs or {}))
        return run_on_host(operator, args, kwargs or {})

    @property
    def data(self):
        return Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        Tensor.data.__set__(self, other)
        self.host = other.host

    def data_ptr(self):
        return self.host.data_ptr()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        attributes = {name: value for name, value in vars(self).items() if name != "host"}
        vars(twin).update(copy.deepcopy(attributes, memo))
        return twin


def run_on_host(operator, args, kwargs):
    """Check the devices of an operator's arguments, and run its CPU kernel."""
    if not operator.is_view:
        card.begin()
    on_device = {}
    try:
        return _run(operator, args, kwargs, on_device)
    finally:
        # Its inner functions form a cycle, which would hold these tensors' memory.
        on_device.clear()


def _run(operator, args, kwargs, on_device):
    on_cpu = []

    def unwrap(value):
        if type(value) is DeviceTensor:
            on_device[id(value.host)] = value
            return value.host
        if isinstance(value, Tensor):
            on_cpu.append(value)
        elif isinstance(value, list):
            return [unwrap(item) for item in value]
        return value

    def wrap(value):
        if isinstance(value, list | tuple):
            return type(value)(map(wrap, value))
        if not isinstance(value, Tensor):
            return value
        if (given := on_device.get(id(value))) is not None and operator._schema.is_mutable:
            _follow_layout(given)
            return given
        # The wrapper would lose the flag that marks a lazy conjugate.
        return DeviceTensor(value.resolve_conj(), device)

    host_args = [unwrap(value) for value in args]
    host_kwargs = {name: unwrap(value) for name, value in kwargs.items()}
    if operator is aten.copy_.default:
        host_args[0].copy_(host_args[1])
        return args[0]
    devices = {tensor.device for tensor in on_device.values()}
    if len(devices) > 1 or (on_cpu and not _may_stay_on_cpu(operator, args, on_cpu)):
        found = sorted(map(str, devices | {tensor.device for tensor in on_cpu}))
        raise RuntimeError(f"{operator}: Expected all tensors to be on the same device: {found}")
    if (device := kwargs.get("device")) is None:
        (device,) = devices
    elif device.type in ("cpu", "meta"):
        return operator(*host_args, **host_kwargs)
    else:
        device, host_kwargs["device"] = torch.device(device.type, device.index or 0), _CPU
    host_kwargs.pop("non_blocking", None)
    if torch.Tag.nondeterministic_seeded in operator.tags:
        with drawing_on_device():
            return wrap(card.run(operator, host_args, host_kwargs))
    return wrap(card.run(operator, in_any_order(operator, host_args), host_kwargs))


def _may_stay_on_cpu(operator, args, on_cpu):
    """CUDA takes two things from the CPU: indices, and single numbers that it only reads."""
    written = operator._schema.is_mutable
    if operator.overloadpacket in _INDEXING:
        indices = {id(index) for index in args[1]}
        on_cpu, written = [tensor for tensor in on_cpu if id(tensor) not in indices], True
    return not any(tensor.ndim or (written and tensor is args[0]) for tensor in on_cpu)


def _follow_layout(tensor):
    """After ``squeeze_``, ``resize_`` or ``out=``, give the wrapper its values' new shape."""
    host = tensor.host
    if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
        tensor.data = DeviceTensor(host, tensor.device)
