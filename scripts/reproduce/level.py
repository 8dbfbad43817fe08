"""How often each test rejects a claim that is exactly true."""

from dataclasses import replace

from fdp_torch import Apt, Betting, GaussianClassifier, KdeClassifier
from fdp_torch.sequential import inversion
from fdp_torch.sequential.caveats import least_reliable_mu
from fdp_torch.studies.mechanisms import Count, Gaussian, Laplace, RandomisedResponse
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.sampling import Mechanism
from fdp_torch.studies.text import percent
from fdp_torch.studies.toy_dpsgd import ToyDpSgd
from scripts.reproduce.classifiers import Memoriser, RevisedKde
from scripts.reproduce.workbench import Workbench

_EQUAL: dict[str, Mechanism] = {
    "Both sides one normal": Gaussian(mu=0),
    "Both sides one Laplace": Laplace(mu=0),
}
_DISCRETE: dict[str, Mechanism] = {
    "Randomised response, ε = 1": RandomisedResponse(epsilon=1),
    "Counts, ε = 1": Count(epsilon=1),
}


def _gaussians(*mus: float) -> dict[str, Mechanism]:
    return {f"Gaussian, μ = {mu:g}": Gaussian(mu=mu) for mu in mus}


_OTHERS: dict[str, Mechanism] = {"Laplace, μ = 1": Laplace(), "Toy DP-SGD, τ = 10": ToyDpSgd()}
BETTING_REGIMES = _gaussians(0.05, 1, 3, 5) | _OTHERS | _DISCRETE
MEMORISED = {f"{name}, memorising classifier": each for name, each in _gaussians(0, 1).items()}


def rate_cell(result: StudyResult, claim: int = 0) -> str:
    """The rate: bold if its whole interval is above the level, and marked if users are warned."""
    found = result.statistics(claim)
    text = percent(found["rejection_rate"])
    if found["rejection_interval"][0] > result.settings["significance"]:
        text = f"**{text}**"
    return f"{text} (warns)" if result.warnings else text


def apt_cases() -> list[tuple[str, Mechanism, Apt]]:
    weaker = {
        "Laplace, μ = 2": Laplace(mu=2),
        "Randomised response, ε = 2": RandomisedResponse(epsilon=2),
    }
    regimes = _EQUAL | _gaussians(0.05, 2, 3, 5) | _DISCRETE | weaker
    cases = [(name, mechanism, Apt()) for name, mechanism in regimes.items()]
    return [
        *cases,
        ("Gaussian, μ = 1, burn-in 20", Gaussian(), Apt(burn_in=20)),
        ("Laplace, μ = 1, burn-in 20", Laplace(), Apt(burn_in=20)),
        ("Laplace, μ = 1, vertical rule", Laplace(), Apt(rule="vertical")),
    ]


def apt_level(bench: Workbench) -> None:
    rows = []
    for name, mechanism, method in apt_cases():
        both = (replace(method, classifier=kind()) for kind in (KdeClassifier, GaussianClassifier))
        rows.append([name, *(rate_cell(bench.study(mechanism, each)) for each in both)])
    revised = bench.study(Laplace(), Apt(classifier=RevisedKde()))
    rows.append(["Laplace, μ = 1, revised KDE", rate_cell(revised), ""])
    bench.table("apt-level", ["Mechanism", "KDE classifier", "Gaussian classifier"], rows)


def betting_level(bench: Workbench) -> None:
    rows = [
        [name, rate_cell(bench.study(mechanism, Betting()))]
        for name, mechanism in BETTING_REGIMES.items()
    ]
    overfitting = Betting(classifier=Memoriser(), parametric=False)
    for name, mechanism in MEMORISED.items():
        rows.append([name, rate_cell(bench.study(mechanism, overfitting))])
    contrast = bench.study(Gaussian(), Apt(classifier=Memoriser()))
    rows.append(["The last row with APT in place of betting", rate_cell(contrast)])
    bench.table("betting-level", ["Mechanism", "Rejected"], rows)


def lower_bounds(bench: Workbench) -> None:
    """A bound is above 0 exactly when the test rejects the first claim of the bound's grid."""
    mus, epsilons = inversion._gaussian_claims(), inversion._approx_claims(1e-5)
    rows = []
    for name, mechanism in _EQUAL.items():
        cells = []
        for method in (Apt(classifier=KdeClassifier()), Apt(classifier=GaussianClassifier())):
            first = next(claim for claim in mus if claim.mu >= least_reliable_mu(method))
            cells.append(rate_cell(bench.study(mechanism, method, [first])))
        betting = bench.study(mechanism, Betting(), [mus[0], epsilons[0]])
        rows.append([name, *cells, rate_cell(betting, 0), rate_cell(betting, 1)])
    header = ["`mu_lower`, APT, KDE", "`mu_lower`, APT, Gaussian", "`mu_lower`, betting"]
    bench.table("lower-bounds", ["Scores", *header, "`epsilon_lower`"], rows)
