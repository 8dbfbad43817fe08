"""Having a DP optimizer release seeded noise alone, so that its weights hold no data."""

from collections.abc import Callable
from typing import Any

import torch

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.instrument.interpose import Interposer
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.tensors import local_part
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.watch.twins.trace import of_numbers

_STEPS_MEASURED = 8


class NoiseAlone:
    """What the program does between the noising and the update still takes effect.

    Attributes:
        updates: those that the inner optimizer has made.
        releases: how often noise has taken a gradient's place.
        sums: checksums of the first clipped sums, as they were before they were left out.
    """

    def __init__(self, optimizer: Any, patches: Patches, seed: int) -> None:
        self.gradients, self._optimizer, self._seed = Gradients(optimizer), optimizer, seed
        self._first_norm, self._is_noised = float(optimizer.max_grad_norm), False
        self.updates = self.releases = 0
        self.sums: list[int] = []
        self._stage = Interposer(optimizer, "add_noise", self._around_noising)
        patches.callback(self._stage.remove)

    def before_step(self) -> None:
        self.gradients.take_in_new()
        self._stage.install()

    def _around_noising(self, call: Callable[[], Any]) -> Any:
        if in_sandbox():
            return call()
        self._measure(self.gradients.sums())
        with torch.no_grad():
            for total in self.gradients.sums():
                if total is not None:
                    total.zero_()
        outcome = call()
        # Its own noise may come from a generator that takes no seed.
        self._release(1.0)
        self._is_noised = True
        return outcome

    def before_update(self) -> None:
        """A step of the program's own may have gone round the noising stage."""
        if not self._is_noised:
            self._measure(self.gradients.held("grad"))
            is_mean = self._optimizer.loss_reduction == "mean"
            self._release(1 / self._optimizer.expected_batch_size if is_mean else 1.0)
        self._is_noised = False

    def _measure(self, sums: list[Any]) -> None:
        if len(self.sums) < _STEPS_MEASURED:
            found = (of_numbers(each, sampled=False) for each in sums if each is not None)
            self.sums.append(sum(value.digest for value in found))

    def settings(self) -> dict[str, float]:
        found = {"noise multiplier": float(self._optimizer.noise_multiplier)}
        if not self.gradients.adapts_norm:
            found["clipping norm"] = float(self._optimizer.max_grad_norm)
        return found

    @torch.no_grad()
    def _release(self, factor: float) -> None:
        self.releases += 1
        settings = self.settings()
        scale = (
            factor * settings["noise multiplier"] * settings.get("clipping norm", self._first_norm)
        )
        for place, grad in enumerate(self.gradients.held("grad")):
            if grad is not None and not grad.is_sparse:
                values = local_part(grad)
                key = "twin noise", self.releases, place
                values.normal_(generator=seeded_generator(self._seed, *key, device=values.device))
                values.mul_(scale)
