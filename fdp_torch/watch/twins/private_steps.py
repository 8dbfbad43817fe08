"""The DP optimizers of a twin run, each made to release seeded noise alone.

The clipped sum is dropped, and the noised gradient is replaced by noise that is the same in every
twin, of the size that it first had in the reference run. So the weights hold no data, unless that
gets there by another way. What the program does to the gradient between the noising and the update
still takes effect.
"""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.instrument.interpose import Interposer
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.tensors import local_part
from fdp_torch.runtime.internals.opacus_ import was_last_step_skipped
from fdp_torch.runtime.seeding import derive_seed, seeded_generator
from fdp_torch.watch.discovery import Training
from fdp_torch.watch.twins.fingerprints import of_numbers
from fdp_torch.watch.twins.trace import Setup

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

_Result = TypeVar("_Result")
# The sums show that other records have reached the step. The first batch may come before we know
# that it is private, and a later one may hold a record that stays, so several are kept.
_SUMS_KEPT = 8
# A step keeps its model alive. One that has been idle for longer is set up again when it returns.
_LATEST_STEPS = 8


@dataclass
class Released:
    """What is kept of one DP optimizer for the whole run.

    Attributes:
        number: its place among all, from 0.
        seed: that of the noise which it releases here.
        scale: the standard deviation of that noise.
        noise_seed: the seed of the program's own noise; None for a secure generator.
        clipped_sums: checksums of its sums that were not zero, before they were dropped.
        releases: how often its gradients were replaced.
        updates: those of its inner optimizer.
    """

    number: int
    seed: int
    scale: float
    noise_seed: int | None
    clipped_sums: list[int] = field(default_factory=list)
    releases: int = 0
    updates: int = 0


class PrivateStep:
    """Stands around the noising of one DP ``optimizer``, until it is closed.

    Attributes:
        training: its loader and its model.
        released: what it has done.
    """

    def __init__(
        self, optimizer: "DPOptimizer", training: Training, released: Released, most_sums: float
    ) -> None:
        self.training = training
        self.released = released
        self._optimizer = optimizer
        self._gradients = Gradients(optimizer)
        self._most_sums = most_sums
        self._is_noised = False
        self._noising = Interposer(optimizer, "add_noise", self._around_noising)

    def close(self) -> None:
        self._noising.remove()

    @property
    def has_escaped(self) -> bool:
        """Between steps: whether the optimizer has stepped without our noise ever getting in."""
        return not self.released.releases and not was_last_step_skipped(self._optimizer)

    def before_step(self) -> None:
        """Call before each step, since the program may have unfrozen or replaced things."""
        self._gradients.take_in_new()
        self._noising.install()

    def before_update(self) -> None:
        """Call before the inner optimizer steps. The program may have gone round ``add_noise``."""
        if not self._is_noised:
            self._keep_checksum(self._gradients.held("grad"))
            is_mean = self._optimizer.loss_reduction == "mean"
            self._release_noise(1 / self._optimizer.expected_batch_size if is_mean else 1.0)
        self._is_noised = False
        self.released.updates += 1

    def settings(self) -> dict[str, float]:
        """Those that must not follow the data. An adaptive norm is a mechanism of its own."""
        found = {"noise multiplier": float(self._optimizer.noise_multiplier)}
        if not self._gradients.adapts_norm:
            found["clipping norm"] = float(self._optimizer.max_grad_norm)
        return found

    def setup(self) -> Hashable:
        """The shapes of its tensors and its layers' modes. Each new one needs a probe run."""
        shapes = tuple(parameter.shape for parameter in self._optimizer.params)
        return shapes, self.training.finder.modes()

    def _around_noising(self, add_noise: Callable[[], _Result]) -> _Result:
        if in_sandbox():
            return add_noise()
        sums = self._gradients.sums()
        self._keep_checksum(sums)
        with torch.no_grad():
            for total in sums:
                if total is not None:
                    total.zero_()
        result = add_noise()
        # The program's own noise may come from a generator that takes no seed.
        self._release_noise(1.0)
        self._is_noised = True
        return result

    def _keep_checksum(self, sums: Sequence[Tensor | None]) -> None:
        if len(self.released.clipped_sums) >= self._most_sums:
            return
        totals = [total for total in sums if total is not None]
        # The sum of an empty Poisson batch is the same on any data.
        if any(total.is_sparse or local_part(total).any() for total in totals):
            checksum = sum(of_numbers(total, with_sample=False).checksum for total in totals)
            self.released.clipped_sums.append(checksum)

    @torch.no_grad()
    def _release_noise(self, factor: float) -> None:
        """Overwrite each gradient with noise of the optimizer's own size, times ``factor``."""
        released = self.released
        released.releases += 1
        for place, gradient in enumerate(self._gradients.held("grad")):
            if gradient is None or gradient.is_sparse:
                continue
            values = local_part(gradient)
            purpose = ("twin noise", released.releases, place)
            generator = seeded_generator(released.seed, *purpose, device=values.device)
            values.normal_(generator=generator).mul_(factor * released.scale)


class PrivateSteps:
    """All DP optimizers of a run, until ``patches`` are undone.

    Args:
        patches: those of the run.
        seed: that of the noise which they release.
        scales: its sizes in the reference run, so that no clipping norm or σ reaches the weights.
        keeps_all_sums: whether all steps' sums are kept, and not only the first few.

    Attributes:
        released: for each, in the order of their first steps.
        setups: the steps at which one of them had tensors or modes that none had before.
    """

    def __init__(
        self, patches: Patches, seed: int, scales: Sequence[float], *, keeps_all_sums: bool
    ) -> None:
        self.released: list[Released] = []
        self.setups: list[Setup] = []
        self._seed = seed
        self._scales = scales
        self._most_sums = math.inf if keeps_all_sums else _SUMS_KEPT
        self._by_optimizer = WeakIdKeyDictionary()
        self._loaders = WeakIdKeyDictionary()
        # Of the latest to step, with the very latest last.
        self._steps: dict[DPOptimizer, PrivateStep] = {}
        self._known_setups: set[Hashable] = set()
        patches.callback(self._close_all)

    def __len__(self) -> int:
        return len(self.released)

    def __contains__(self, optimizer: "DPOptimizer") -> bool:
        return optimizer in self._by_optimizer

    def of(self, optimizer: "DPOptimizer", training: Training) -> PrivateStep:
        """Call before each of its steps. It then releases noise alone, of a seed of its own."""
        if optimizer not in self._by_optimizer:
            self._by_optimizer[optimizer] = self._add(optimizer)
        if training.loader is not None:
            self._loaders[training.loader] = None
        step = self._steps.pop(optimizer, None)
        if step is None:
            step = PrivateStep(optimizer, training, self._by_optimizer[optimizer], self._most_sums)
        self._steps[optimizer] = step
        if len(self._steps) > _LATEST_STEPS:
            self._steps.pop(next(iter(self._steps))).close()
        return step

    def around(self, inner: Optimizer) -> PrivateStep | None:
        """That of the latest DP optimizer to wrap ``inner``; None if it is a plain optimizer."""
        for optimizer, step in reversed(self._steps.items()):
            if optimizer.original_optimizer is inner:
                return step
        return None

    def are_fed_by(self, loader: object) -> bool:
        """Whether this loader gives any of them its batches."""
        return loader in self._loaders

    def note_setup(self, step: PrivateStep) -> None:
        """Call after each update of ``step``."""
        setup = step.setup()
        if setup not in self._known_setups:
            self._known_setups.add(setup)
            self.setups.append(Setup(step.training.number or 0, step.released.updates))

    def settings(self) -> dict[str, float]:
        """Those of the latest, by names such as "the clipping norm of DP optimizer 2"."""
        found = {}
        for step in self._steps.values():
            number = step.released.number
            owner = f" of DP optimizer {number + 1}" if number else ""
            for name, value in step.settings().items():
                found[f"the {name}{owner}"] = value
        return found

    def noise_seeds(self) -> frozenset[int]:
        """The seeds of the program's own noise."""
        return frozenset(each.noise_seed for each in self.released if each.noise_seed is not None)

    def _add(self, optimizer: "DPOptimizer") -> Released:
        number = len(self.released)
        if number < len(self._scales):
            scale = self._scales[number]
        else:
            scale = float(optimizer.noise_multiplier) * float(optimizer.max_grad_norm)
        seed = derive_seed(self._seed, number)
        self.released.append(Released(number, seed, scale, _noise_seed(optimizer)))
        return self.released[-1]

    def _close_all(self) -> None:
        for step in self._steps.values():
            step.close()


def _noise_seed(optimizer: "DPOptimizer") -> int | None:
    # A device's global generator is seeded together with the CPU's.
    generator = optimizer.generator or torch.default_generator
    with contextlib.suppress(RuntimeError):
        return int(generator.initial_seed())
    return None
