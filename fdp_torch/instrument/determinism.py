"""Having further runs on the same data agree bit for bit, also on a GPU.

A *further run* is a repeat of the user's program that the audit makes for its tests. It is started
with `ENVIRONMENT`, and calls `ask_for_deterministic_kernels` before the program begins. The user's
real run does neither, and keeps the program's own settings.

Each Python process of a watched command imports this, so torch is imported only on use.
"""

import warnings
from collections.abc import Callable

from fdp_torch.instrument.patches import Patches

ENVIRONMENT = {
    # Sets of strings are then gone through in one order.
    "PYTHONHASHSEED": "0",
    # cuBLAS repeats its sums only with a workspace of fixed size.
    "CUBLAS_WORKSPACE_CONFIG": ":4096:8",
    # Compiled kernels are chosen by the clock, and would hide their random operators from us.
    "TORCH_COMPILE_DISABLE": "1",
    "TORCHDYNAMO_DISABLE": "1",
}
# Torch's warning of an operator that has no deterministic kernel.
_NO_KERNEL_WARNING = r"(?s).*use_deterministic_algorithms"


def ask_for_deterministic_kernels(patches: Patches) -> None:
    """Whatever the program asks for later. An operator that has no such kernel still runs."""
    _keep_deterministic_mode(patches)
    _keep_autotuner_off(patches)
    _keep_warning_silent(patches)


def _keep_deterministic_mode(patches: Patches) -> None:
    import torch.utils.deterministic

    from fdp_torch.runtime.internals import torch_

    def set_mode(original: Callable[..., None], mode: bool, *, warn_only: bool = False) -> None:
        # Only a program that has asked for errors itself gets them.
        original(True, warn_only=warn_only or not mode)

    patches.wrap(*torch_.global_switch("deterministic_algorithms"), set_mode)
    # Unlike use_deterministic_algorithms, this does not import the compiler.
    torch.set_deterministic_debug_mode("warn")
    # The mode would put NaN in a new tensor, where the program finds some finite number.
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]


def _keep_autotuner_off(patches: Patches) -> None:
    """That of cuDNN picks kernels by the clock."""
    from torch.backends import cudnn

    from fdp_torch.runtime.internals import torch_

    cudnn.benchmark = False
    patches.wrap(*torch_.global_switch("cudnn_benchmark"), lambda original, _: original(False))
    # The property holds on to the function that it had at import.
    always_off = property(lambda _module: False, lambda _module, _value: None)
    patches.set(type(cudnn), "benchmark", always_off)


def _keep_warning_silent(patches: Patches) -> None:
    """A program that turns warnings into errors must not fail by one that we have caused."""
    add_filter = warnings.filterwarnings

    def keep_ours_first(original: Callable[..., None], *args: object, **kwargs: object) -> None:
        original(*args, **kwargs)
        add_filter("ignore", _NO_KERNEL_WARNING)

    add_filter("ignore", _NO_KERNEL_WARNING)
    patches.wrap(warnings, "simplefilter", keep_ours_first)
    patches.wrap(warnings, "filterwarnings", keep_ours_first)
