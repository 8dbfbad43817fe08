"""Making each of torch's random operators take exactly one number from its generator.

Dropout on a batch of longer texts draws more numbers, which shifts all that is drawn after it. Two
runs on different data would then differ by chance, and not by what they did with the data. So each
random operator draws one seed, and fills its result from that seed.

The operators are replaced in torch's dispatcher, which also sees those that compiled layers call.
A ``TorchDispatchMode`` would do the same, but sends every other operator through Python too, and
makes a small model's step three times as slow.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch

from fdp_torch.instrument.patches import Patches
from fdp_torch.runtime.internals import torch_
from fdp_torch.runtime.seeding import seed_device

_Result = TypeVar("_Result")
# An operator's seed is drawn below this, so it fits an int64.
_SEEDS = 2**62


class OneDrawPerOperator:
    """In force until ``patches`` are undone.

    Attributes:
        salt: is mixed into each seed, so another salt gives other numbers whatever the program's
            own seeds are.
        around: makes each draw, given the operator's name and a way to draw with a further salt.
    """

    def __init__(self, patches: Patches) -> None:
        self.salt = 0
        self.around: Callable[[str, Callable[[int], Any]], Any] = lambda _name, draw: draw(0)
        self._thread = threading.local()
        patches.enter_context(torch_.random_operators_through(self._around))

    def _around(
        self, name: str, call: Callable[[], _Result], arguments: Sequence[object]
    ) -> _Result:
        # An operator may call others, and so does the drawing of its seed.
        if getattr(self._thread, "is_inside", False):
            return call()
        self._thread.is_inside = True
        try:
            return self._call_with_own_seed(name, call, arguments)
        finally:
            self._thread.is_inside = False

    def _call_with_own_seed(
        self, name: str, call: Callable[[], _Result], arguments: Sequence[object]
    ) -> _Result:
        given = next((each for each in arguments if isinstance(each, torch.Generator)), None)
        generator = given or torch.default_generator
        try:
            seed = int(torch.randint(_SEEDS, (), generator=generator, device=generator.device))
            state = generator.get_state()
        except RuntimeError:
            # A secure generator has no state.
            return call()

        def draw(salt: int) -> _Result:
            generator.manual_seed(seed ^ self.salt ^ salt)
            if given is None:
                seed_device(seed ^ self.salt ^ salt, _device_of(arguments))
            return call()

        try:
            return self.around(name, draw)
        finally:
            generator.set_state(state)


def _device_of(arguments: Sequence[object]) -> torch.device:
    for argument in arguments:
        if isinstance(argument, torch.Tensor):
            return argument.device
    return torch.device("cpu")
