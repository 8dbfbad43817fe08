"""The experiments of arXiv 2602.06518, with figures recomputed from the authors' trial files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fdp_torch import ApproxDP, Apt, Claim, GaussianClassifier, GaussianDP, LaplaceDP
from fdp_torch.studies import mechanisms
from fdp_torch.studies.resample import Resample
from fdp_torch.studies.sampling import Mechanism
from fdp_torch.studies.toy_dpsgd import ToyDpSgd, ToyDpSgdClaim


class Row(NamedTuple):
    """A claim, with APT's published rejection rate and, for a false claim, its mean pairs."""

    label: str
    claim: Claim
    rate: float | None = None
    pairs: float | None = None


@dataclass(frozen=True)
class Experiment:
    name: str
    mechanism: Mechanism
    rows: Sequence[Row]
    method: Apt = field(default_factory=Apt)
    trials: int = 1000

    @property
    def claims(self) -> list[Claim]:
        return [row.claim for row in self.rows]


def _over_mu(
    family: type[GaussianDP | LaplaceDP], figures: dict[float, tuple[float, ...]]
) -> list[Row]:
    return [Row(f"μ = {mu:g}", family(mu), *found) for mu, found in figures.items()]


def benchmarks() -> list[Experiment]:
    """The grid of power curves: a large violation, a small one and none."""
    toy = {5: (1, 831), 7: (0.927, 4969), 10: (0.027,)}
    return [
        Experiment(
            "Gaussian, white box",
            mechanisms.Gaussian(),
            _over_mu(GaussianDP, {0.5: (1, 197), 0.8: (1, 1483), 1: (0.005,)}),
            Apt(classifier=GaussianClassifier()),
        ),
        Experiment(
            "Gaussian",
            mechanisms.Gaussian(),
            _over_mu(GaussianDP, {0.5: (1, 188), 0.8: (1, 1453), 1: (0.011,)}),
        ),
        Experiment(
            "Laplace",
            mechanisms.Laplace(),
            _over_mu(LaplaceDP, {0.5: (1, 220), 0.8: (1, 1700), 1: (0.033,)}),
        ),
        Experiment(
            "Toy DP-SGD",
            ToyDpSgd(),
            [Row(f"τ = {steps}", ToyDpSgdClaim(steps), *found) for steps, found in toy.items()],
        ),
    ]


def table_one() -> list[Experiment]:
    """The noisy means, each held to the guarantee that it advertises."""
    published = (
        ("NonDPGaussian1", mechanisms.NonDpGaussian, 1e-5, (1, 60.9), (1, 71.6)),
        ("NonDPLaplace1", mechanisms.NonDpLaplace, 0.0, (1, 81.4), (1, 115.3)),
        ("DPGaussian", mechanisms.DpGaussian, 1e-5, (0,), (0,)),
        ("DPLaplace", mechanisms.DpLaplace, 0.0, (0,), (0.021,)),
    )
    return [
        Experiment(
            name, kind(epsilon=epsilon), [Row(f"ε = {epsilon}", ApproxDP(epsilon, delta), *found)]
        )
        for name, kind, delta, *figures in published
        for epsilon, found in zip((0.01, 0.1), figures, strict=True)
    ]


def wide_resnet(in_scores: object, out_scores: object, name: str = "WideResNet") -> Experiment:
    """The authors' canary scores. The claims without figures only fill in the plot."""
    figures: dict[float, tuple[float, ...]] = {
        0.8: (1, 206),
        0.9: (),
        1.0: (1, 603),
        1.1: (0.996, 2398),
        1.2: (0.34, 7743),
        1.3: (),
        1.4: (0.012,),
    }
    rows = _over_mu(GaussianDP, figures)
    # The paper draws with replacement, and runs APT alone.
    source = Resample(in_scores, out_scores, replace=True)
    return Experiment(name, source, rows, Apt(burn_in=100), trials=250)


# Six of the 30 values of ε in the sweep, and the rejection rate and mean pairs of its 400 trials.
SWEEP_EPSILONS = [0.01 + 0.99 * step / 29 for step in (0, 7, 14, 22, 26, 29)]
SWEEP = {
    "NonDPGaussian1": ((1, 62), (1, 70), (1, 77), (1, 144), (0.9825, 887), (0.3225, 6873)),
    "NonDPLaplace1": ((1, 85), (1, 114), (1, 163), (0.7025, 3328), (0.2175, 7887), (0.08, 9252)),
}
# Mean pairs of the sequential MMD test at ε = 0.01 and 0.1, as the paper's Table 1 quotes them.
MMD_PAIRS = {"NonDPGaussian1": (264, 562), "NonDPLaplace1": (331, 920)}
# The ε at which the MMD margin crosses 0.
MMD_CROSSING = {"NonDPGaussian1": 0.43, "NonDPLaplace1": 0.34}
# False rejections of the repeated t-test within 200 samples.
REPEATED_T_TEST = 0.24
