"""Recording where a twin run draws noise of its own, what it does next, and its losses.

These tell noise on a statistic from a random input of the training, such as a GAN's latent
vectors or the noise in an autoencoder. Draws come in, and a `NoiseSource` for each place goes out.
"""

from collections.abc import Callable

import torch

from fdp_torch.instrument.noise_draws import Place
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.watch.twins.fingerprints import of_numbers
from fdp_torch.watch.twins.trace import Event, NoiseSource


class NoiseSources:
    """Follows each place from its first draw to the next event of the training loop.

    Attributes:
        found: by place, in the order of their first draws.
    """

    def __init__(self, patches: Patches) -> None:
        self.found: dict[Place, NoiseSource] = {}
        self._waiting: list[NoiseSource] = []
        self._losses = 0
        patches.wrap(torch.autograd, "backward", self._around_backward)

    def note_draw(self, place: Place, is_unseeded: bool) -> None:
        if place not in self.found:
            self.found[place] = NoiseSource(is_unseeded)
            self._waiting.append(self.found[place])

    def note_event(self, event: Event) -> None:
        while self._waiting:
            self._waiting.pop().next_event = event

    def take_losses(self) -> int:
        """A checksum of those since the last call."""
        checksum = self._losses
        self._losses = 0
        return checksum

    def _around_backward(
        self, original: Callable[..., None], /, *args: object, **kwargs: object
    ) -> None:
        if not in_sandbox():
            self.note_event(Event.BACKWARD)
            if args and isinstance(args[0], torch.Tensor):
                self._losses += of_numbers(args[0], with_sample=False).checksum
        original(*args, **kwargs)
