"""Finding where a program draws noise of its own, and giving it other noise at those places alone.

Noise is any draw from a distribution by torch, NumPy, SciPy, ``random``, ``secrets`` or OpenDP.
Shuffles, splits, uniform indices, dropout, the first weights of layers and Opacus's own noise are
not. A changed draw uses up the same random numbers as before, so that no later one moves.
"""

import contextlib
import enum
import functools
import math
import random
import re
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.random_operators import OneDrawPerOperator
from fdp_torch.runtime.internals import numpy_
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.runtime.user_line import Line, is_library_file

Place = tuple[Line, ...]
"""The user's line that draws, and the line that called it, since one helper may serve many uses."""

_TORCH_NOISE = re.compile(
    "normal|uniform|exponential|geometric|cauchy|poisson|gamma|dirichlet|nomial|bernoulli|randn?_like"
)
_NOT_NUMPY_NOISE = re.compile("^_|shuffle|permut|int(egers)?$|bytes|seed|state|spawn|bit_generator")
# These draw on behalf of their callers.
_GO_BETWEENS = ("random", "secrets", "numpy", "scipy", "torch.distributions", "torch._ops")
_OUR_WRAPPERS = ("fdp_torch.instrument", "fdp_torch.runtime.internals")
# What these draw themselves is never the noise of a private mechanism in the program.
_UNRELATED = ("torch", "torchvision", "opacus", "sklearn", "pandas", "transformers", "fdp_torch")
_LINES_IN_A_PLACE = 2
# The highest of 32 normal draws lies about two standard deviations out.
_DRAWS_FOR_AN_EXTREME = 32
# Whole-number noise for ε = 5 is above zero once in 150 draws, and 2,048 all but never miss that.
# They take too long for more than the first few small draws. See test_rare_noise_is_brought_out.
_DRAWS_FOR_A_FAR_EXTREME = 2_048
_MOST_FAR_EXTREMES = 8
_LARGEST_FAR_EXTREME = 1_000
# A sampler that rejects extreme draws would never end, so later ones are ordinary again.
_MOST_EXTREMES = 500


class Pick(enum.Enum):
    """Which other noise. Only extremes are likely to move a value that takes few values."""

    ANY = enum.auto()
    HIGHEST = enum.auto()
    # The lowest and the highest in turn, since noise may be the difference of two draws.
    ALTERNATING = enum.auto()
    # A uniform number may give the largest noise at one half, as in diffprivlib's Geometric.
    MIDDLE = enum.auto()


class Redraw(NamedTuple):
    """The ``places`` that get other noise, and which."""

    places: frozenset[Place] = frozenset()
    pick: Pick = Pick.ANY


class NoiseDraws:
    """In force until ``patches`` are undone.

    Args:
        patches: those of the run.
        operators: through which torch's random operators already go.
        redraw: what to change.
        seed: that of the other noise.
        on_draw: is given the place of each draw, and whether its generator takes no seed.

    Attributes:
        is_listening: whether ``on_draw`` is called yet.
        may_redraw: whether the ``redraw`` is in force yet.
    """

    def __init__(
        self,
        patches: Patches,
        operators: OneDrawPerOperator,
        redraw: Redraw,
        seed: int,
        on_draw: Callable[[Place, bool], None],
    ) -> None:
        self.is_listening = False
        self.may_redraw = False
        self._redraw = redraw
        self._on_draw = on_draw
        self._thread = threading.local()
        self._extremes = 0
        seed = derive_seed(seed, "other noise", redraw.pick.name) % 2**32
        self._python = random.Random(seed)
        self._generator = np.random.Generator(np.random.PCG64(seed))
        self._random_state = np.random.RandomState(seed)
        operators.around = self._around_torch
        self._wrap_numpy(patches)
        self._wrap_python(patches)
        patches.after_import("opendp.mod", functools.partial(self._wrap_opendp, patches))

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Nothing that this thread draws in the block is noise."""
        was_paused = getattr(self._thread, "is_paused", False)
        self._thread.is_paused = True
        try:
            yield
        finally:
            self._thread.is_paused = was_paused

    def _draw(
        self, usual: Callable[[], Any], other: Callable[[], Any], *, is_unseeded: bool = False
    ) -> Any:
        if not self.is_listening or getattr(self._thread, "is_paused", False):
            return usual()
        place = _place_of_draw()
        # One distribution may be drawn by way of another.
        with self.paused():
            drawn = usual()
            if place is None:
                return drawn
            self._on_draw(place, is_unseeded)
            is_redrawn = self.may_redraw and place in self._redraw.places
            return self._picked(other) if is_redrawn else drawn

    def _picked(self, other: Callable[[], Any]) -> Any:
        pick = self._redraw.pick
        if pick is Pick.ANY or self._extremes >= _MOST_EXTREMES:
            return other()
        self._extremes += 1
        first = other()
        size = math.prod(getattr(first, "shape", ()))
        is_far = self._extremes <= _MOST_FAR_EXTREMES and size <= _LARGEST_FAR_EXTREME
        count = _DRAWS_FOR_A_FAR_EXTREME if is_far else _DRAWS_FOR_AN_EXTREME
        if pick is Pick.MIDDLE:
            return _middle_of(other, count) if isinstance(first, float) else first
        is_highest = pick is Pick.HIGHEST or self._extremes % 2 == 0
        return _extreme_of(first, other, count, is_highest=is_highest)

    def _around_torch(self, name: str, draw: Callable[[int], Any]) -> Any:
        if not _TORCH_NOISE.search(name):
            return draw(0)
        return self._draw(lambda: draw(0), lambda: draw(self._python.getrandbits(62)))

    def _wrap_numpy(self, patches: Patches) -> None:
        """Its generators' classes are wrapped, since SciPy and others keep generators for good."""
        for own in self._generator, self._random_state:
            kind = type(own)
            for name in dir(kind):
                if not _NOT_NUMPY_NOISE.search(name):
                    method = self._numpy_method(name, own)
                    patches.enter_context(numpy_.with_method(kind, name, method))
        for name in dir(np.random.RandomState):
            if not _NOT_NUMPY_NOISE.search(name) and hasattr(np.random, name):
                other = getattr(self._random_state, name)
                patches.wrap(np.random, name, functools.partial(self._around_numpy, name, other))

    def _numpy_method(self, name: str, own: object) -> Callable[..., object]:
        original = getattr(type(own), name)
        other = getattr(own, name)

        def method(generator: object, /, *args: object, **kwargs: object) -> object:
            usual = functools.partial(original, generator)
            return self._around_numpy(name, other, usual, *args, **kwargs)

        return method

    def _around_numpy(
        self,
        name: str,
        other: Callable[..., object],
        usual: Callable[..., object],
        /,
        *args: object,
        **kwargs: object,
    ) -> object:
        # With probabilities, a choice may be the exponential mechanism. Without, it is a sample.
        probabilities = args[3] if len(args) > 3 else kwargs.get("p")
        if name == "choice" and probabilities is None:
            with self.paused():
                return usual(*args, **kwargs)
        return self._draw(lambda: usual(*args, **kwargs), lambda: other(*args, **kwargs))

    def _wrap_python(self, patches: Patches) -> None:
        """All of its distributions are made of ``random()``."""
        other = self._python.random

        def seeded(original: Callable[..., float], *generator: object) -> object:
            return self._draw(lambda: original(*generator), other)

        patches.wrap(random, "random", seeded)
        patches.wrap(random.Random, "random", seeded)
        for name in "random", "getrandbits":
            patches.wrap(random.SystemRandom, name, self._around_unseeded)

    def _wrap_opendp(self, patches: Patches, module: ModuleType) -> None:
        for name in "__call__", "invoke":
            patches.wrap(module.Measurement, name, self._around_unseeded)

    def _around_unseeded(
        self, original: Callable[..., object], /, *args: object, **kwargs: object
    ) -> object:
        call = functools.partial(original, *args, **kwargs)
        return self._draw(call, call, is_unseeded=True)


def _extreme_of(extreme: Any, draw: Callable[[], Any], count: int, *, is_highest: bool) -> Any:
    """The highest or lowest of many draws, entry by entry, so that each stays a possible one."""
    if isinstance(extreme, torch.Tensor):
        # An operator may fill the same tensor each time.
        kept = extreme.clone()
        for _ in range(count):
            kept = kept.maximum(draw()) if is_highest else kept.minimum(draw())
        return extreme.copy_(kept)
    if isinstance(extreme, np.ndarray) and extreme.dtype.kind in "iuf":
        keep = np.maximum if is_highest else np.minimum
        for _ in range(count):
            keep(extreme, draw(), out=extreme)
    elif isinstance(extreme, int | float | np.number):
        draws = [draw() for _ in range(count)]
        return max(draws) if is_highest else min(draws)
    return extreme


def _middle_of(draw: Callable[[], float], count: int) -> float:
    draws = [draw() for _ in range(count)]
    middle = (min(draws) + max(draws)) / 2
    return min(draws, key=lambda each: abs(each - middle))


@functools.cache
def _is_in(module: str, packages: tuple[str, ...]) -> bool:
    return any(module == each or module.startswith(f"{each}.") for each in packages)


_is_library_file = functools.cache(is_library_file)


def _line_of(frame: FrameType) -> Line:
    return Line(frame.f_code.co_filename, frame.f_lineno, frame.f_code.co_name)


def _place_of_draw() -> Place | None:
    """None if the draw under way is not one of noise."""
    frame: FrameType | None = sys._getframe()
    while frame and _is_in(str(frame.f_globals.get("__name__")), _GO_BETWEENS + _OUR_WRAPPERS):
        frame = frame.f_back
    if frame is None or _is_in(str(frame.f_globals.get("__name__")), _UNRELATED):
        return None
    caller = _line_of(frame)
    lines: list[Line] = []
    while frame and len(lines) < _LINES_IN_A_PLACE:
        file = frame.f_code.co_filename
        if not (_is_library_file(file) or file.startswith("<frozen")):
            lines.append(_line_of(frame))
        frame = frame.f_back
    return tuple(lines) or (caller,)
