"""Standing between an object and one of its methods, without changing what the method does."""

import functools
from collections.abc import Callable
from typing import Any

import torch

Call = functools.partial
"""A call that is yet to be made, with its ``args`` and ``keywords``."""


class Interposer:
    """Has ``target.name(...)`` run as ``around(call)``, where ``call()`` is the original call."""

    def __init__(self, target: Any, name: str, around: Callable[[Call], Any]) -> None:
        self._target, self._name, self._around = target, name, around
        self._passing = False
        self._wrapper: Callable[..., Any] | None = None
        self.install()

    def install(self) -> None:
        """Wrap the method; again, if the user has replaced it since."""
        own = vars(self._target).get(self._name)
        if own is not None and own is self._wrapper:
            return

        # A compiled step must call the monitor, not trace it.
        @torch.compiler.disable
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            # Looked up late, so that a patch to the class still takes effect.
            method = own or getattr(type(self._target), self._name).__get__(self._target)
            # A user's replacement may call an earlier wrapper of ours.
            if self._passing:
                return method(*args, **kwargs)
            self._passing = True
            try:
                return self._around(Call(method, *args, **kwargs))
            finally:
                self._passing = False

        self._own, self._wrapper = own, wrapper
        setattr(self._target, self._name, wrapper)

    def remove(self) -> None:
        self._passing = True
        if vars(self._target).get(self._name) is self._wrapper:
            delattr(self._target, self._name)
            if self._own is not None:
                setattr(self._target, self._name, self._own)
