"""Binned kernel density estimates, a row at a time (Wand and Jones 1995, sections 3.6 and D.2)."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

# The kernel is cut off at so many bandwidths, beyond which it has 6e-5 of its mass.
_KERNEL_RADIUS = 4
# What the Fourier transform leaves in an empty cell is rounding, and stays below this.
_ROUNDING = 1e-15


def bin_linearly(position: Tensor, points: int, mass: Tensor | None = None) -> Tensor:
    """Share each position [rows, n] in [0, points - 1] between its two grid points."""
    cell = position.long()
    upper = position.frac()
    if mass is not None:
        upper *= mass
    whole = position.new_ones(()).expand_as(position) if mass is None else mass
    totals, passed_on = (
        position.new_zeros(len(position), points).scatter_add_(1, cell, part)
        for part in (whole, upper)
    )
    totals -= passed_on
    totals[:, 1:] += passed_on[:, :-1]
    return totals


def quartiles(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """The interpolated quartiles [rows, 1] of sorted rows."""

    def at(share: float) -> Tensor:
        index, part = divmod(share * (ordered.shape[1] - 1), 1)
        return torch.lerp(ordered[:, int(index), None], ordered[:, int(index) + 1, None], part)

    return at(0.25), at(0.75)


def robust_scale(ordered: Tensor) -> Tensor:
    """The smaller of the standard deviation and IQR/1.349, [rows, 1], of sorted rows."""
    lower, upper = quartiles(ordered)
    # Several times as fast as ordered.std, and still exactly 0 for a constant row.
    centred = ordered - lower
    centred -= centred.mean(dim=1, keepdim=True)
    length = torch.linalg.vector_norm(centred, dim=1, keepdim=True)
    deviation = length / (ordered.shape[1] - 1) ** 0.5
    robust = (upper - lower) / 1.349
    # Discrete outputs can have equal quartiles.
    return torch.where(robust > 0, torch.minimum(deviation, robust), deviation)


def plug_in_bandwidth(shares: Tensor, scale: Tensor, count: int) -> Tensor:
    """The two-stage direct plug-in bandwidth [rows, 1], in cells; 0 for a constant row.

    Args:
        shares: ``count`` grid positions a row, binned [rows, points] and summing to 1.
        scale: their `robust_scale`.
    """
    points = shares.shape[1]
    size = next_fast_len(2 * points, real=True)
    spectrum = torch.fft.rfft(shares, size)
    at_lag = torch.fft.irfft(spectrum * spectrum.conj(), size)[:, :points]
    at_lag[:, 1:] *= 2
    lag = torch.arange(points, device=shares.device) / scale

    def roughness(order: int, width: Tensor | float) -> Tensor:
        square = (lag / width).square_().clamp_(max=200)
        # The Hermite polynomial of this order, which is 6 or 4.
        if order == 6:
            hermite = ((square - 15) * square + 45) * square - 15
        else:
            hermite = (square - 6) * square + 3
        total = (at_lag * hermite * torch.exp(-square / 2)).sum(dim=1, keepdim=True)
        return total / (math.sqrt(2 * math.pi) * width ** (order + 1))

    sixth = roughness(6, (2 * math.sqrt(2) ** 9 / (7 * count)) ** (1 / 9))
    fourth = roughness(4, (-3 * math.sqrt(2 / math.pi) / (sixth * count)) ** (1 / 7))
    return (scale * (2 * math.sqrt(math.pi) * fourth * count) ** -0.2).nan_to_num(0.0)


def smooth(shares: Tensor, width: Tensor) -> Tensor:
    """Convolve grid masses [rows, points] with a normal of ``width`` cells, cut at four widths.

    Mass that spills over the grid's ends is lost, as in the published audits.
    """
    points = shares.shape[1]
    size = next_fast_len(2 * points, real=True)
    index = torch.arange(size, device=shares.device)
    lag = torch.minimum(index, size - index)
    distance = lag / width.clamp(min=1e-3)
    is_within = (distance <= _KERNEL_RADIUS) & (lag < points)
    kernel = torch.exp(-distance.clamp(max=_KERNEL_RADIUS + 1).square() / 2) * is_within
    kernel /= kernel.sum(dim=1, keepdim=True)
    mass = torch.fft.irfft(torch.fft.rfft(shares, size) * torch.fft.rfft(kernel), size)[:, :points]
    return torch.where(mass > _ROUNDING, mass, 0)
