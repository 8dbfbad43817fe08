"""The default, APT and betting together: its false alarms, and its power beside betting's."""

from collections.abc import Iterator, Sequence

from fdp_torch import Betting, Claim, Combined
from fdp_torch.sequential.dp_sgd import scaled_claim
from fdp_torch.studies.mechanisms import Laplace
from fdp_torch.studies.sampling import Mechanism
from fdp_torch.studies.text import percent
from scripts.reproduce import larger_epsilon, level, power, published, shapes
from scripts.reproduce.classifiers import Memoriser, RevisedKde
from scripts.reproduce.workbench import Workbench


def default_level(bench: Workbench) -> None:
    """Every row of the tables of APT's and betting's false alarms, and other shapes."""
    cases = {name: (mechanism, Combined(**vars(apt))) for name, mechanism, apt in level.apt_cases()}
    cases["Laplace, μ = 1, revised KDE"] = Laplace(), Combined(classifier=RevisedKde())
    cases |= {name: (mechanism, Combined()) for name, mechanism in level.BETTING_REGIMES.items()}
    for name, mechanism in level.MEMORISED.items():
        cases[name] = mechanism, Combined(classifier=Memoriser())
    cases |= {shape.label: (shape, Combined()) for shape in shapes.TRUE_CLAIMS}
    rows = [[name, level.rate_cell(bench.study(*case))] for name, case in cases.items()]
    bench.table("default-level", ["Mechanism", "Rejected"], rows)


def _false_claims(bench: Workbench) -> Iterator[tuple[str, Mechanism, dict[str, Claim]]]:
    for experiment in power.experiments_of(bench):
        claims = {row.label: row.claim for row in experiment.rows if row.pairs}
        # The default has no classifier to choose, so the white box repeats the next rows.
        if claims and experiment.method.classifier is None:
            yield experiment.name, experiment.mechanism, claims
    own: list[tuple[str, Mechanism]] = [
        (name, kind(epsilon=epsilon))
        for name, kind in larger_epsilon.BROKEN.items()
        for epsilon in published.SWEEP_EPSILONS[1:]
    ]
    for name, mechanism in own + [(shape.label, shape) for shape in shapes.FALSE_CLAIMS]:
        claim = mechanism.own_claim()
        assert claim is not None
        values = claim.to_dict()
        label = f"μ = {values['mu']:g}" if "mu" in values else f"ε = {values['epsilon']:.2g}"
        yield name, mechanism, {label: claim}


def default_power(bench: Workbench) -> None:
    rows: list[Sequence[str]] = []
    for name, mechanism, claims in _false_claims(bench):
        results = [
            bench.study(mechanism, m, list(claims.values())) for m in (Combined(), Betting())
        ]
        for index, label in enumerate(claims):
            default, betting = (result.statistics(index) for result in results)
            rates = (percent(found["rejection_rate"]) for found in (default, betting))
            pairs = default["mean_samples"]
            rows.append(
                [name, label, *rates, f"{pairs:,.0f}", f"{pairs / betting['mean_samples']:.2f}"]
            )
    header = ["Scores", "Claim", "Rejected", "By betting alone", "Mean pairs", "Over betting's"]
    bench.table("default-power", header, rows)


def dp_sgd_level(bench: Workbench) -> None:
    """ε as DP-SGD cannot reach the truth unless the grid's claim at the true noise is rejected."""
    rows = []
    for phase in (1.0, 0.25, 10), (0.6, 0.05, 10):
        result = bench.study(shapes.CanaryScores(*phase), Betting(), [scaled_claim((phase,), 100)])
        rows.append(["σ = {:g}, rate {:g}, {} steps".format(*phase), level.rate_cell(result)])
    bench.table("dp-sgd-level", ["Correct run", "Reaches the true ε, at most"], rows)
