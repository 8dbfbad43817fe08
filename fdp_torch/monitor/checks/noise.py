"""The size of the noise: its scale and mean, tensor by tensor, and its freedom from the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fdp_torch.mechanism.tensor_noise import effective_scale, stands_out
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, Wealth, ZeroMean
from fdp_torch.results.findings import Departure, Finding, Remark, Statement

_SCALES = np.array([0.01, 0.2, 0.5, 0.7, 0.82, 0.9, 0.95, 0.98, 0.992])
# A fitted prediction leaves this much correlation with earlier noise.
_FIT_ERROR = 0.05


def _scale_factors(squares: Array, counts: Array, least: float) -> Array:
    """Log-likelihood ratios [places, scales] of smaller scales against the least correct one."""
    scales = np.minimum(_SCALES, least)
    return counts[:, None] * np.log(least / scales) - squares[:, None] / 2 * (
        scales**-2 - least**-2
    )


def _alignment(product: Array, squares: Array, other: Array, counts: Array, slack: float) -> Array:
    """√n times the noise's cosine with a fixed vector: sub-Gaussian at any scale of the noise."""
    cosine = product / np.sqrt(squares * other)
    cosine[~np.isfinite(cosine)] = 0
    return np.sign(cosine) * np.maximum(np.minimum(np.abs(cosine), 1) - slack, 0) * np.sqrt(counts)


def _moments(record: StepRecord) -> tuple[Array, Array]:
    """Per tensor [6, tensors]: Σn², Σn, Σnc, Σc², Σnu and Σu², for noise n and both gradients.

    Also the entries [tensors] in those sums.
    """
    noise, clipped, plain = record.noise, record.from_records, record.unclipped
    assert noise is not None
    assert clipped is not None
    plain = np.zeros_like(noise) if plain is None else plain
    picks: list[Any] = record.coordinates.parts
    if record.fresh_noise is not None:
        # Earlier noise has shaped the gradient, so only the fresh part is free of it.
        at, noise = np.sort(record.fresh_noise[0]), np.zeros_like(noise)
        noise[record.fresh_noise[0]] = record.fresh_noise[1]
        picks = np.split(at, np.searchsorted(at, record.coordinates.edges[1:-1]))
    parts = [(noise[pick], clipped[pick], plain[pick]) for pick in picks]
    # Without their means, or noise that is merely off centre would seem to follow them.
    centred = ((n, c - c.sum() / max(len(c), 1), u - u.sum() / max(len(u), 1)) for n, c, u in parts)
    sums = np.array([[n @ n, n.sum(), n @ c, c @ c, n @ u, u @ u] for n, c, u in centred]).T
    return sums, np.array([len(part[0]) for part in parts], dtype=np.float64) * record.present


class NoiseMoments(Check):
    """Tests that the noise is centred, at least σC wide, and unrelated to the gradient."""

    name = "noise"
    covers = spends = ("noise_scale", "noise_mean", "noise_depends_on_data")
    needs = ("noise", "has_separate_noise")
    takes_spot_checks = False
    _saved = ("_overall", "_by_tensor", "_mean", "_data", "_excess", "_since")

    def __init__(self, run: Run) -> None:
        self._overall, self._by_tensor = (
            Wealth(run.budget["noise_scale"] / 2, places, [1] * len(_SCALES), tallies=2)
            for places in (1, run.tensors)
        )
        self._mean = ZeroMean(run.budget["noise_mean"], run.tensors)
        self._data = ZeroMean(run.budget["noise_depends_on_data"], 2 * run.tensors)
        self._excess, self._since = np.zeros(2), np.zeros((2, run.tensors, 2))
        self._level = run.budget["noise_scale"] / 2

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        (squares, total, with_clipped, clipped, with_plain, plain), counts = _moments(record)
        names = record.names
        slack = record.noise_tolerance if record.fresh_noise is None else _FIT_ERROR
        pairs = (with_clipped, clipped), (with_plain, plain)
        z = np.concatenate([_alignment(dot, squares, other, counts, slack) for dot, other in pairs])
        if (place := self._data.observe(z)) is not None:
            yield Finding(
                "noise_depends_on_data",
                record.step,
                f"what the noising stage adds to {names[place % len(names)]} follows the "
                f"{'clipped' if place < len(names) else 'unclipped'} gradient, "
                "so it is not noise alone",
            )
        place = self._mean.observe(_alignment(total, squares, counts, counts, slack))
        if place is not None:
            yield Finding(
                "noise_mean",
                record.step,
                f"the noise on {names[place]} is not centred: its mean is "
                f"{total[place] / counts[place] / record.scale:.2g} of its accounted standard "
                "deviation",
            )
        if record.fresh_noise is None:
            tally = np.column_stack([squares / record.scale**2, counts])
            yield from self._check_scale(tally, record)

    def _check_scale(self, tally: Array, record: StepRecord) -> Iterator[Statement]:
        pooled, least = tally.sum(axis=0, keepdims=True), 1 - record.noise_tolerance
        overall = self._overall.update(_scale_factors(pooled[:, 0], pooled[:, 1], least), pooled)
        single = self._by_tensor.update(_scale_factors(tally[:, 0], tally[:, 1], least), tally)
        if record.tensor_norms is not None and not self._is_short_in_all(tally, record, overall):
            return
        if overall or single:
            yield self._name_shortfall(tally, record, overall=overall)
        self._excess += pooled[0]
        excess = np.sqrt(self._excess[0] / self._excess[1])
        if excess > 1.01 + 6 / np.sqrt(2 * self._excess[1]):
            yield Remark(
                "excess_noise",
                f"the noise is {excess:.2f} times what the accountant was told. "
                "That costs accuracy, not privacy.",
            )

    def _is_short_in_all(self, tally: Array, record: StepRecord, overall: bool) -> bool:
        """Tensors with norms of their own may share the noise out, if μ² = Σ Cₗ²/sₗ² is kept."""
        # Since the start for a slight fault, and since a recent step for a late one.
        self._since[1] *= record.step % 16 != 1
        if self._since.shape[1] != len(tally):
            self._since = np.zeros((2, *tally.shape))
        self._since += tally
        least, norms = 1 - record.noise_tolerance, record.tensor_norms
        if overall and not stands_out(*self._since[0].T) and self._scale(norms) < least:
            return True
        level = self._level * nth_share(record.step) / 2
        return any(effective_scale(s[:, 0], s[:, 1], norms, level) < least for s in self._since)

    def _scale(self, norms: Array | None) -> float:
        return effective_scale(self._since[0, :, 0], self._since[0, :, 1], norms)

    def _name_shortfall(self, tally: Array, record: StepRecord, *, overall: bool) -> Finding:
        (squares, counts), names = tally.T, record.names
        everywhere = overall and not stands_out(squares, counts)
        if record.tensor_norms is not None and not everywhere:
            scale = self._scale(record.tensor_norms)
            message = (
                "with each tensor's noise set against its own clipping norm, the noise is "
                f"{scale:.2f} of what the accountant was told"
            )
            return Departure("noise_scale", record.step, message)
        place, _, (seen, count) = (self._overall if everywhere else self._by_tensor).strongest()
        ratio = np.sqrt(seen / count)
        if ratio < 1e-6:
            where = "any parameter" if everywhere else names[place]
            return Finding("no_noise", record.step, f"no noise is added to {where}")
        size = f"{ratio:.2f}" if ratio >= 0.1 else f"{ratio:.2g} (1/{1 / ratio:.0f})"
        where = "" if everywhere else f" on {names[place]}"
        message = f"noise{where} is {size} of what the accountant was told"
        return Departure("noise_scale", record.step, message)
