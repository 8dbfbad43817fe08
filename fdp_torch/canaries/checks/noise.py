"""The size of the noise: its scale and mean, tensor by tensor, and its freedom from the data."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.evidence import Array, Evidence, ZeroMean
from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.state import Stateful

# Over millions of draws even rounding is significant, so deviations this small count as correct.
_TOLERANCE = 2e-3
_SCALES = np.array([0.01, 0.2, 0.5, 0.7, 0.82, 0.9, 0.95, 0.98, 0.992])


def noise_moments(noise: Tensor, clipped: Tensor, raw: Tensor, sizes: Sequence[int]) -> Array:
    """Per tensor [tensors, 6]: Σn², Σn, Σnc, Σc², Σnr and Σr², for flat noise n and gradients."""
    rows = [
        torch.stack([n @ n, n.sum(), n @ c, c @ c, n @ r, r @ r])
        for n, c, r in zip(
            *(flat.split(list(sizes)) for flat in (noise, clipped, raw)), strict=True
        )
    ]
    return torch.stack(rows).cpu().double().numpy()


def _scale_factors(squares: Array, counts: Array) -> Array:
    """Log-likelihood ratios [places, scales] of smaller scales against the least correct one."""
    least = 1 - _TOLERANCE
    gain = counts[:, None] * np.log(least / _SCALES)
    return gain - squares[:, None] / 2 * (_SCALES**-2 - least**-2)


def _alignment(product: Array, squares: Array, other: Array, counts: Array) -> Array:
    """√n times the noise's cosine with a fixed vector: sub-Gaussian at any scale of the noise."""
    with np.errstate(all="ignore"):
        cosine = np.nan_to_num(product / np.sqrt(squares * other), posinf=0, neginf=0).clip(-1, 1)
    return np.sign(cosine) * np.maximum(np.abs(cosine) - _TOLERANCE, 0) * np.sqrt(counts)


class NoiseChecks(Stateful):
    """Tests that the noise is N(0, σ²C²) or wider. ``ratio`` is the last step's scale over σC."""

    _saved = ("_overall", "_by_tensor", "_mean", "_data", "_excess", "ratio")

    def __init__(self, tensors: int, budget: dict[str, float], journal: Journal) -> None:
        self._journal, self.ratio = journal, 1.0
        self._overall, self._by_tensor = (
            Evidence(budget["noise_scale"] / 2, places, [1] * len(_SCALES), tallies=2)
            for places in (1, tensors)
        )
        self._mean = ZeroMean(budget["noise_mean"], tensors)
        self._data = ZeroMean(budget["noise_depends_on_data"], 2 * tensors)
        self._excess = np.zeros(2)

    def observe(self, moments: Array, counts: Array, scale: float, names: Sequence[str]) -> None:
        """Take :func:`noise_moments` of ``counts`` draws a tensor that should have ``scale``."""
        squares, total, with_clipped, clipped, with_raw, raw = moments.T
        pairs = (with_clipped, clipped), (with_raw, raw)
        z = np.concatenate([_alignment(dot, squares, other, counts) for dot, other in pairs])
        if (place := self._data.observe(z)) is not None:
            self._journal.find(
                "noise_depends_on_data",
                f"what the noising stage adds to {names[place % len(names)]} follows the "
                f"{'clipped' if place < len(names) else 'unclipped'} gradient, "
                "so it is not noise alone",
            )
        self._check_scale(np.column_stack([squares / scale**2, counts]), names)
        if (place := self._mean.observe(_alignment(total, squares, counts, counts))) is not None:
            mean = total[place] / counts[place] / scale
            self._journal.find(
                "noise_mean",
                f"the noise on {names[place]} is not centred: its mean is {mean:.2g} of its "
                "accounted standard deviation",
            )

    def _check_scale(self, tally: Array, names: Sequence[str]) -> None:
        pooled = tally.sum(axis=0, keepdims=True)
        self.ratio = float(np.sqrt(pooled[0, 0] / pooled[0, 1]))
        overall = self._overall.update(_scale_factors(*pooled.T), pooled)
        single = self._by_tensor.update(_scale_factors(*tally.T), tally)
        if overall or single:
            self._name_shortfall(tally, names, overall=overall)
        self._excess += pooled[0]
        excess = np.sqrt(self._excess[0] / self._excess[1])
        if excess > 1.01 + 6 / np.sqrt(2 * self._excess[1]):
            self._journal.note(
                "excess_noise",
                f"the noise is {excess:.2f} times what the accountant was told. "
                "That costs accuracy, not privacy.",
            )

    def _name_shortfall(self, tally: Array, names: Sequence[str], *, overall: bool) -> None:
        squares, counts = tally.T
        ratios = np.sqrt(squares / np.maximum(counts, 1))
        uneven = np.any(np.abs(ratios - self.ratio) * np.sqrt(2 * counts) > 6 * self.ratio)
        everywhere = overall and not uneven
        place, _, (seen, count) = (self._overall if everywhere else self._by_tensor).strongest()
        ratio = np.sqrt(seen / count)
        if ratio < 1e-6:
            bare = [name for name, s, n in zip(names, squares, counts, strict=True) if n and not s]
            listed = ", ".join(bare[:3]) + f" and {len(bare) - 3} more" * (len(bare) > 3)
            self._journal.find(
                "no_noise", f"no noise is added to {'any parameter' if everywhere else listed}"
            )
        else:
            size = f"{ratio:.2f}" if ratio >= 0.1 else f"{ratio:.2g} (1/{1 / ratio:.0f})"
            where = "" if everywhere else f" on {names[place]}"
            self._journal.find(
                "noise_scale", f"noise{where} is {size} of what the accountant was told"
            )
