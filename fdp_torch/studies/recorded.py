"""The value of a user's option as a file of ours holds it."""

import math
from typing import Any

from fdp_torch.runtime.masking import mask_secrets


def as_recorded(name: str, value: Any) -> Any:
    """Strict JSON with secrets masked. An object that has no such form stands as its type.

    >>> as_recorded("options", {"api_key": "abc", "sizes": (1, math.inf), "net": object()})
    {'api_key': '***', 'sizes': [1, 'inf'], 'net': '<object>'}
    """
    if isinstance(value, list | tuple):
        return [as_recorded(name, item) for item in value]
    if isinstance(value, dict):
        return {str(key): as_recorded(str(key), item) for key, item in value.items()}
    if isinstance(value, str):
        return mask_secrets(f"{name}={value}").partition("=")[2]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, int | float | None):
        return value
    return f"<{type(value).__name__}>"
