"""Standing between one object and one of its methods, without changing what the method does."""

import functools
from collections.abc import Callable

import torch

Call = functools.partial
"""A call that is yet to be made, with its ``args`` and ``keywords``."""


class Interposer:
    """Has ``target.name(...)`` run as ``around(call)``, where ``call()`` is the original call.

    Only this object is changed, and not its class. `remove` puts it back as it was.
    """

    def __init__(self, target: object, name: str, around: Callable[[Call], object]) -> None:
        self._target = target
        self._name = name
        self._around = around
        # While this is set, a wrapper of ours passes the call straight on.
        self._is_bypassed = False
        self._wrapper: Callable[..., object] | None = None
        # What the user had set on the object itself, in the place of the class's method.
        self._replaced: Callable[..., object] | None = None
        self.install()

    def install(self) -> None:
        """Wrap the method; again, if the user has replaced it since."""
        replaced = vars(self._target).get(self._name)
        if replaced is not None and replaced is self._wrapper:
            return

        # A compiled step must call the monitor, not trace it.
        @torch.compiler.disable
        def wrapper(*args: object, **kwargs: object) -> object:
            # Looked up late, so that a patch to the class still takes effect.
            method = replaced or getattr(type(self._target), self._name).__get__(self._target)
            if self._is_bypassed:
                return method(*args, **kwargs)
            # A user's replacement may call an earlier wrapper of ours.
            self._is_bypassed = True
            try:
                return self._around(Call(method, *args, **kwargs))
            finally:
                self._is_bypassed = False

        self._replaced = replaced
        self._wrapper = wrapper
        setattr(self._target, self._name, wrapper)

    def remove(self) -> None:
        """A wrapper that the user's own replacement still calls stays, but does nothing more."""
        self._is_bypassed = True
        if vars(self._target).get(self._name) is not self._wrapper:
            return
        delattr(self._target, self._name)
        if self._replaced is not None:
            setattr(self._target, self._name, self._replaced)
