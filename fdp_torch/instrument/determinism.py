"""Having further runs on the same data agree bit for bit, also on a GPU."""

import warnings
from typing import Any

from fdp_torch.instrument.patches import Patches

# Compiled code would also hide its operators.
ENVIRONMENT = {
    "PYTHONHASHSEED": "0",
    "CUBLAS_WORKSPACE_CONFIG": ":4096:8",
    "TORCH_COMPILE_DISABLE": "1",
    "TORCHDYNAMO_DISABLE": "1",
}
_COMPLAINT = r"(?s).*use_deterministic_algorithms"


def ask_for_deterministic_kernels(patches: Patches) -> None:
    """Whatever the program asks for later. An operator that has no such kernel still runs."""
    import torch
    import torch.utils.deterministic

    def stay_deterministic(original: Any, mode: bool, *, warn_only: bool = False) -> None:
        original(True, warn_only=warn_only or not mode)

    patches.wrap(torch._C, "_set_deterministic_algorithms", stay_deterministic)
    # Unlike use_deterministic_algorithms, this does not import the compiler.
    torch.set_deterministic_debug_mode("warn")
    # It would put NaN where the program finds some finite number.
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]

    # The autotuner picks kernels by the clock.
    torch.backends.cudnn.benchmark = False
    patches.wrap(torch._C, "_set_cudnn_benchmark", lambda original, _: original(False))
    patches.set(type(torch.backends.cudnn), "benchmark", property(lambda _: False, lambda *_: None))

    add_filter = warnings.filterwarnings

    def keep_ours_first(original: Any, *args: Any, **kwargs: Any) -> None:
        original(*args, **kwargs)
        add_filter("ignore", _COMPLAINT)

    # A program that turns warnings into errors must not fail by ours.
    add_filter("ignore", _COMPLAINT)
    for name in "simplefilter", "filterwarnings":
        patches.wrap(warnings, name, keep_ours_first)
