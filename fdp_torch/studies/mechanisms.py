"""Benchmark mechanisms: those of the paper, and two with discrete outputs."""

import math
from dataclasses import dataclass

import torch
from scipy.special import expit
from torch import Tensor

from fdp_torch.claims import ApproxDP, Claim, GaussianDP, LaplaceDP
from fdp_torch.errors import require_number
from fdp_torch.studies.sampling import Pairs, Simulated, laplace, normal, uniform

# The records and their sum in the paper's Table 1: D' = (0, 1) and D = (0).
_DATABASES = (2, 1.0), (1, 0.0)
_LEAST_COUNT = 1e-12
# With a smaller ε or δ, the scale of the noise overflows.
_LEAST_BUDGET = 1e-300


@dataclass(frozen=True, kw_only=True)
class _Shift(Simulated):
    mu: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "mu", require_number("mechanism.mu", self.mu))


class Gaussian(_Shift):
    """N(μ, 1) against N(0, 1)."""

    name = "gaussian"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        return normal(shape, generator).add_(self.mu), normal(shape, generator)

    def own_claim(self) -> Claim:
        return GaussianDP(self.mu)


class Laplace(_Shift):
    """Laplace(μ, 1) against Laplace(0, 1)."""

    name = "laplace"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        return laplace(shape, generator).add_(self.mu), laplace(shape, generator)

    def own_claim(self) -> Claim:
        return LaplaceDP(self.mu)


@dataclass(frozen=True, kw_only=True)
class _Pure(Simulated):
    """A mechanism that advertises ε-DP."""

    epsilon: float

    def __post_init__(self) -> None:
        epsilon = require_number("mechanism.epsilon", self.epsilon, _LEAST_BUDGET, strict=True)
        object.__setattr__(self, "epsilon", epsilon)

    def own_claim(self) -> Claim:
        return ApproxDP(self.epsilon)


@dataclass(frozen=True, kw_only=True)
class _Approximate(_Pure):
    """A mechanism that advertises (ε, δ)-DP."""

    delta: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("mechanism.delta", self.delta, _LEAST_BUDGET, 1, strict=True)

    def own_claim(self) -> Claim:
        return ApproxDP(self.epsilon, self.delta)


class RandomisedResponse(_Pure):
    """One bit, told truthfully with odds e^ε. Its curve is exactly that of ε-DP."""

    name = "randomised_response"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        truthful = uniform((2, *shape), generator) < expit(self.epsilon)
        return truthful[0].double(), (~truthful[1]).double()


class Count(_Pure):
    """A count of 1 or 0 with two-sided geometric noise. Its curve is exactly that of ε-DP."""

    name = "count"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        up, down = uniform((2, 2, *shape), generator).log_().div_(-self.epsilon).floor_()
        return up[0] - down[0] + 1, up[1] - down[1]


class DpLaplace(_Pure):
    """A mean over a noisy count, with Laplace noise scaled by that count."""

    name = "dp_laplace"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        def release(records: int, total: float) -> Tensor:
            noise = laplace((2, *shape), generator).mul_(2 / self.epsilon)
            return (total + noise[0]) / (records + noise[1]).clamp_(min=_LEAST_COUNT)

        return release(*_DATABASES[0]), release(*_DATABASES[1])


class DpGaussian(_Approximate):
    """A noisy sum over a noisy count, each with half of (ε, δ)."""

    name = "dp_gaussian"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        deviation = math.sqrt(2 * math.log(2.5 / self.delta)) * 2 / self.epsilon

        def release(records: int, total: float) -> Tensor:
            noise = normal((2, *shape), generator).mul_(deviation)
            return (total + noise[0]) / (records + noise[1]).clamp_(min=_LEAST_COUNT)

        return release(*_DATABASES[0]), release(*_DATABASES[1])


def _leaky_mean(noise: Tensor, epsilon: float) -> Pairs:
    """The mean plus noise [2, ...] whose scale, 2/(nε), gives away the number of records."""
    inside, outside = (
        (total + side * (2 / epsilon)) / records
        for side, (records, total) in zip(noise, _DATABASES, strict=True)
    )
    return inside, outside


class NonDpLaplace(_Pure):
    """The paper's NonDPLaplace1, which breaks the guarantee that it advertises."""

    name = "nondp_laplace"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        return _leaky_mean(laplace((2, *shape), generator), self.epsilon)


class NonDpGaussian(_Approximate):
    """The paper's NonDPGaussian1, which breaks the guarantee that it advertises."""

    name = "nondp_gaussian"

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        return _leaky_mean(normal((2, *shape), generator), self.epsilon)
