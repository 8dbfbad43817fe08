"""Registers the stand-in with PyTorch, in the slot that it keeps for outside backends."""

import contextlib
import functools
import os
from unittest import mock

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_map_only

from .card import card
from .generators import Generator, MatchingGenerators, default_generator
from .tensors import aten, run_on_host

_NAME = "standin"
_rest_of_process = contextlib.ExitStack()
# An operator on a device tensor reaches that tensor's class. These make the first ones.
_FACTORIES = (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.eye.default,
    aten.linspace.default,
    aten.logspace.default,
    aten.randperm.default,
    aten.randperm.generator,
    aten.tril_indices.default,
    aten.triu_indices.default,
)
# The part of CUDA's autocast that common models meet.
_LOWERED = (
    aten.addmm.default,
    aten.bmm.default,
    aten.conv1d.default,
    aten.conv2d.default,
    aten.convolution.default,
    aten.einsum.default,
    aten.linear.default,
    aten.matmul.default,
    aten.mm.default,
    aten.mv.default,
)
_RAISED = (
    aten.cross_entropy_loss.default,
    aten.group_norm.default,
    aten.layer_norm.default,
    aten.mse_loss.default,
)


class _Module(backend_registration._DummyBackendModule):
    """``torch.standin``, the counterpart of ``torch.cuda``."""

    available = False

    def is_available(self):
        return self.available

    def is_initialized(self):
        return card.process == os.getpid()

    def _is_in_bad_fork(self):
        return card.is_in_bad_fork()

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def manual_seed_all(self, seed):
        default_generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        card.begin()
        return default_generator.get_state()

    def set_rng_state(self, state, device=None):
        default_generator.set_state(state)


def _make(operator, *args, **kwargs):
    return run_on_host(operator, args, kwargs)


def _autocast(operator, *args, **kwargs):
    dtype = torch.get_autocast_dtype(_NAME) if operator in _LOWERED else torch.float32

    def cast(tensor):
        eligible = tensor.is_floating_point() and tensor.dtype != torch.float64
        return tensor.to(dtype) if eligible else tensor

    with torch.autocast(_NAME, enabled=False):
        return operator(*tree_map_only(torch.Tensor, cast, args), **kwargs)


def _dropout_state(dropout, train, seed, **options):
    if train and not dropout:
        raise RuntimeError("dropout must be nonzero; otherwise call set_no_dropout")
    return torch.zeros(1, dtype=torch.uint8, device=options["device"])


def _lstm(inputs, state, weights, has_biases, layers, dropout, train, *layout):
    """As cuDNN's, it seeds its dropout first. Then it runs on the CPU, where it drops nothing."""
    if train and dropout:
        torch._cudnn_init_dropout_state(dropout, train, 0, dtype=torch.uint8, device=inputs.device)
    on_cpu = tree_map_only(torch.Tensor, torch.Tensor.cpu, (inputs, state, weights))
    outputs = torch.lstm(*on_cpu, has_biases, layers, 0.0, train, *layout)
    return tuple(output.to(inputs.device) for output in outputs)


@functools.cache
def register():
    """Make the device known. This cannot be undone, and it hides CUDA from autograd."""
    backend_registration._setup_privateuseone_for_python_backend(_NAME, _Module())
    kernels = torch.library.Library("aten", "IMPL")
    # Taken apart, one_hot would let a class pass that CUDA refuses.
    for operator in (*_FACTORIES, aten.one_hot.default):
        kernels.impl(operator, functools.partial(_make, operator), "PrivateUse1")
    kernels.impl(aten._cudnn_init_dropout_state.default, _dropout_state, "PrivateUse1")
    kernels.impl(aten.lstm.input, _lstm, "AutogradPrivateUse1")
    for operator in _LOWERED + _RAISED:
        kernels.impl(operator, functools.partial(_autocast, operator), "AutocastPrivateUse1")
    others = torch.library.Library("_", "IMPL")
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    # The kernels last as long as these objects, which the cache keeps.
    return kernels, others


@contextlib.contextmanager
def plugged_in(*, float64=True):
    """Yields the stand-in device. Without ``float64`` it refuses that type, as MPS does.

    The outermost use starts with a device that has not begun, as a new process would.
    """
    register()
    if not _Module.available:
        card.reset()
    # torch.tensor(…, device=…) must fill a CPU tensor and move it.
    lifted_on_cpu = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)
    try:
        with (
            mock.patch.object(_Module, "available", True),
            mock.patch.object(torch, "Generator", Generator),
            torch.autograd.set_multithreading_enabled(False),
            MatchingGenerators(),
        ):
            yield torch.device(_NAME, 0 if float64 else 1)
    finally:
        torch._C._set_only_lift_cpu_tensors(lifted_on_cpu)


def plug_in():
    """Returns the stand-in device, which stays for the rest of this process. For scripts."""
    return _rest_of_process.enter_context(plugged_in())
