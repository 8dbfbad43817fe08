"""The DP optimizers of a twin run, each made to release seeded noise alone.

The clipped sum is dropped, and the noised gradient is replaced by noise that is the same in every
twin. So the weights hold no data, unless that gets there by another way. What the program does to
the gradient between the noising and the update still takes effect.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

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
# The sums show that other records have reached the step. One would do, but a Poisson batch may be
# empty: with one record expected, all of 8 are so with a chance of e⁻⁸.
_SUMS_KEPT = 8


class PrivateStep:
    """Stands around the noising of one DP ``optimizer``, until ``patches`` are undone.

    Attributes:
        training: its loader and its model.
        noise_seed: the seed of the program's own noise; None for a secure generator.
        clipped_sums: checksums of the first sums, as they were before they were dropped.
        updates: those of its inner optimizer.
    """

    def __init__(
        self, optimizer: "DPOptimizer", training: Training, patches: Patches, seed: int
    ) -> None:
        self.training = training
        self.noise_seed = _noise_seed(optimizer)
        self.clipped_sums: list[int] = []
        self.updates = 0
        self._optimizer = optimizer
        self._gradients = Gradients(optimizer)
        self._seed = seed
        self._first_norm = float(optimizer.max_grad_norm)
        self._releases = 0
        self._is_noised = False
        self._noising = Interposer(optimizer, "add_noise", self._around_noising)
        patches.callback(self._noising.remove)

    @property
    def has_escaped(self) -> bool:
        """Between steps: whether the optimizer has stepped without our noise ever getting in."""
        return not self._releases and not was_last_step_skipped(self._optimizer)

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
        self.updates += 1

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
        if len(self.clipped_sums) < _SUMS_KEPT:
            parts = [of_numbers(total, with_sample=False) for total in sums if total is not None]
            self.clipped_sums.append(sum(part.checksum for part in parts))

    @torch.no_grad()
    def _release_noise(self, factor: float) -> None:
        """Overwrite each gradient with noise of the optimizer's own size, times ``factor``."""
        self._releases += 1
        norm = self._first_norm if self._gradients.adapts_norm else self._optimizer.max_grad_norm
        deviation = factor * float(self._optimizer.noise_multiplier) * float(norm)
        for place, gradient in enumerate(self._gradients.held("grad")):
            if gradient is None or gradient.is_sparse:
                continue
            values = local_part(gradient)
            purpose = ("twin noise", self._releases, place)
            values.normal_(generator=seeded_generator(self._seed, *purpose, device=values.device))
            values.mul_(deviation)


class PrivateSteps:
    """All DP optimizers of a run, in the order of their first steps.

    Attributes:
        setups: the steps at which one of them had tensors or modes that none had before.
    """

    def __init__(self, patches: Patches, seed: int) -> None:
        self.setups: list[Setup] = []
        self._patches = patches
        self._seed = seed
        self._steps: dict[DPOptimizer, PrivateStep] = {}
        self._known_setups: set[Hashable] = set()

    def __len__(self) -> int:
        return len(self._steps)

    def __iter__(self) -> Iterator[PrivateStep]:
        return iter(self._steps.values())

    def add(self, optimizer: "DPOptimizer", training: Training) -> PrivateStep:
        """Have one more optimizer release noise alone, of its own seed."""
        seed = derive_seed(self._seed, len(self._steps))
        self._steps[optimizer] = PrivateStep(optimizer, training, self._patches, seed)
        return self._steps[optimizer]

    def of(self, optimizer: "DPOptimizer") -> PrivateStep | None:
        """None until it has been added."""
        return self._steps.get(optimizer)

    def around(self, inner: Optimizer) -> PrivateStep | None:
        """That of the latest DP optimizer to wrap ``inner``; None if it is a plain optimizer."""
        for optimizer, step in reversed(self._steps.items()):
            if optimizer.original_optimizer is inner:
                return step
        return None

    def are_fed_by(self, loader: object) -> bool:
        """Whether this loader gives any of them its batches."""
        return any(step.training.loader is loader for step in self)

    def note_setup(self, step: PrivateStep) -> None:
        """Call after each update of ``step``."""
        setup = step.setup()
        if setup not in self._known_setups:
            self._known_setups.add(setup)
            self.setups.append(Setup(step.training.number or 0, step.updates))

    def settings(self) -> dict[str, float]:
        """Those of all, by names such as "the clipping norm of DP optimizer 2"."""
        found = {}
        for number, step in enumerate(self, start=1):
            owner = f" of DP optimizer {number}" if number > 1 else ""
            for name, value in step.settings().items():
                found[f"the {name}{owner}"] = value
        return found

    def noise_seeds(self) -> frozenset[int]:
        """The seeds of the program's own noise."""
        return frozenset(step.noise_seed for step in self if step.noise_seed is not None)


def _noise_seed(optimizer: "DPOptimizer") -> int | None:
    # A device's global generator is seeded together with the CPU's.
    generator = optimizer.generator or torch.default_generator
    with contextlib.suppress(RuntimeError):
        return int(generator.initial_seed())
    return None
