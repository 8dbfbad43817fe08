"""Whether the gradient that the inner optimizer applies is the noised one."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.state import Stateful

_ROUNDING = 1e-4
# A fit of three coefficients to fewer entries says little.
_LEAST_ENTRIES = 8


class AppliedCheck(Stateful):
    """Any function of the noised gradient is as private as it is, so only a leak is a finding."""

    _saved = ("_divided_by",)

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._divided_by: list[int] = []

    def is_noised(
        self, applied: Tensor, noised: Tensor, divisor: float, batch_size: int | None
    ) -> bool:
        """Whether flat ``applied`` is a multiple of ``noised``, normally 1/``divisor``."""

        def matches(factor: float) -> bool:
            gap = torch.add(noised, applied, alpha=-factor)
            return bool(gap @ gap <= _ROUNDING**2 * (noised @ noised))

        if not matches(divisor):
            overlap = float(applied.double() @ noised.double())
            if overlap == 0:
                return False
            divisor = float(noised.double() @ noised.double()) / overlap
            if not matches(divisor):
                return False
        # A constant divisor can equal only one batch size; a clipped norm matches none exactly.
        exact = batch_size is not None and abs(divisor - batch_size) < 1e-6 * divisor
        if batch_size and not exact:
            # A schedule of expected sizes meets the actual one now and then, but not in a row.
            self._divided_by.clear()
        elif batch_size and batch_size not in self._divided_by:
            self._divided_by.append(batch_size)
            if len(self._divided_by) >= 4:
                self._journal.find(
                    "applied_gradient",
                    "the noised sum is divided by the batch's actual size, which depends on the "
                    "data; divide by the expected size",
                )
        return True

    def explain(self, parts: Sequence[Sequence[Tensor]], names: Sequence[str]) -> None:
        """Judge a changed gradient from each tensor's (applied, clipped, noise, unclipped)."""
        trace = expected = entries = 0.0
        for name, part in zip(names, parts, strict=True):
            vectors = torch.stack([vector[: 2**16] for vector in part]).double()
            gram = (vectors @ vectors.T).cpu().numpy()
            norms, count = np.sqrt(gram.diagonal()), vectors.shape[1]
            if count < _LEAST_ENTRIES or norms[0] == 0 or norms[2] == 0:
                continue
            if leak := self._exact_leak(gram, norms):
                self._journal.find("applied_gradient", f"the update of {name} {leak}")
                return
            noised = np.sqrt(gram[1:3, 1:3].sum())
            if abs(gram[0, 1:3].sum()) < (1 - 1e-6) * norms[0] * noised:
                kept = int(vectors[0].count_nonzero())
                trace += gram[0, 2] / (norms[0] * norms[2]) * kept
                expected += gram[2, 1:3].sum() / (noised * norms[2]) * kept
                entries += kept
        # No more correlation than chance gives, where signs, top entries or momentum of the
        # noised gradient would leave plenty.
        if expected > 40 * entries**0.5 and abs(trace) < 2 * entries**0.5:
            self._journal.find(
                "applied_gradient", "the gradient that is applied bears no trace of the noise"
            )
        else:
            self._journal.note(
                "post_processing",
                "the gradient is changed between noising and the update. That is safe only if "
                "the change does not look at the data.",
            )

    @staticmethod
    def _exact_leak(gram: np.ndarray, norms: np.ndarray) -> str | None:
        """How the applied gradient leaks, if it is exactly a mix of the other three vectors."""
        unit = np.where(norms > 0, norms, 1)
        cosines = gram / np.outer(unit, unit)
        # The unclipped gradient comes in only if it has to, since it can equal the clipped one.
        for used in (2, 3):
            inputs = slice(1, used + 1)
            mix = np.linalg.lstsq(cosines[inputs, inputs], cosines[inputs, 0], rcond=1e-12)[0]
            if 1 - mix @ cosines[inputs, 0] < 1e-10:
                clipped, noise = np.abs(mix[:2] / unit[1:3])
                if used == 3:
                    return "holds the unclipped gradient"
                if noise < 0.99 * clipped and abs(mix[0]) > 100 * _ROUNDING:
                    return f"holds {noise / clipped:.2f} of the noise that was drawn for it"
                return None
        return None
