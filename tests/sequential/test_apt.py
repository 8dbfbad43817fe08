import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch import Apt, Betting, GaussianDP, InputError, KdeClassifier
from fdp_torch.sequential.caveats import level_warnings
from fdp_torch.sequential.density import bin_linearly, plug_in_bandwidth, robust_scale
from tests.sequential import naive
from tests.sequential.trials import both_methods, run, shifted, within_level

pytestmark = pytest.mark.filterwarnings("ignore::fdp_torch.LevelWarning")


@pytest.mark.parametrize(("classifier", "published"), [(None, 197), (KdeClassifier(), 188)])
def test_level_and_mean_pairs_are_the_papers(classifier, published):
    claims = [GaussianDP(0.5), GaussianDP(1)]
    engine = run(Apt(classifier=classifier), claims, shifted(1, 400, 1500))
    assert engine.violated[:, 0].all()
    assert engine.samples_used[:, 0].double().mean() == pytest.approx(published, rel=0.15)
    assert within_level(engine.violated[:, 1], 0.05)


@pytest.mark.parametrize("noise", ["normal", "laplace", "exponential"])
def test_kde_and_plrt_equal_direct_sums(noise, device):
    inside, outside = shifted(1, 800, noise=noise)
    score, *points = naive.fit_kde(inside, outside)
    fit = KdeClassifier().fit(*torch.tensor(np.stack([inside, outside]), device=device)[:, None])
    for found, expected in zip(fit.operating_points(), points, strict=True):
        assert found[0].cpu().numpy() == pytest.approx(expected, abs=1e-8)
    # This reaches past both ends of the grid.
    outputs = np.linspace(-15, 15, 500)
    found = fit(torch.tensor(outputs, device=device)[None])[0].cpu().numpy()
    assert found == pytest.approx(score(outputs), abs=1e-6)


def test_the_bandwidth_nears_the_optimum_for_normal_data():
    samples = torch.tensor(np.sort(500 + 80 * shifted(0, 30, 5000)[0]))
    found = plug_in_bandwidth(bin_linearly(samples, 1000) / 5000, robust_scale(samples), 5000)
    assert float(found.mean()) == pytest.approx(80 * (4 / (3 * 5000)) ** 0.2, rel=0.03)


@pytest.mark.parametrize("method", [Apt(classifier=KdeClassifier()), Betting()], ids=["kde", "bet"])
def test_free_form_classifiers_see_a_change_of_spread(method):
    inside, outside = shifted(0, 2000)
    assert fdp.audit(4 * inside, outside, claim=GaussianDP(0.5), method=method).violated


@pytest.mark.parametrize(
    ("method", "noise", "kind", "holds", "fails"),
    [
        (Apt(classifier=KdeClassifier()), "normal", GaussianDP, 0.1, 0.0),
        (Apt(classifier=KdeClassifier()), "laplace", fdp.LaplaceDP, 1.3, 2.0),
        (Apt(), "normal", GaussianDP, 1.89, 5.0),
    ],
)
def test_the_limits_of_the_caveats_part_where_the_level_holds_from_where_it_fails(
    method, noise, kind, holds, fails
):
    for mu in holds, fails:
        rejected = run(method, [kind(mu)], shifted(mu, 1000, 1500, noise=noise)).violated[:, 0]
        assert bool(level_warnings(method, kind(mu))) == (mu == fails)
        assert within_level(rejected, 0.05) == (mu == holds)


class Trained:
    """Logistic regression by autograd, a weight a row."""

    def fit(self, in_scores, out_scores):
        weight = in_scores.new_zeros(len(in_scores), 1, requires_grad=True)
        for _ in range(3):
            signed = torch.cat([in_scores, -out_scores], dim=1) * weight
            (gradient,) = torch.autograd.grad(signed.sigmoid().log().mean(dim=1).sum(), weight)
            weight = weight + gradient
        return lambda outputs: outputs * weight


@both_methods
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_classifier_may_train_with_autograd(method, mode):
    method = type(method)(classifier=Trained())
    with mode():
        assert fdp.audit(*shifted(1, 900) - 0.5, claim=GaussianDP(0.5), method=method).violated


class Fixed:
    def __init__(self, scorer):
        self.scorer = scorer

    def fit(self, in_scores, out_scores):
        return self.scorer


def test_a_flawless_yes_or_no_classifier_rejects_at_the_first_look():
    method = Apt(classifier=Fixed(lambda outputs: outputs > 50))
    assert fdp.audit(*shifted(100, 200), claim=GaussianDP(1), method=method).samples_used == 50


@pytest.mark.parametrize("make", [Apt, lambda **own: Betting(**own, parametric=False)])
def test_faulty_classifiers(make):
    def audit(scorer):
        method = make(classifier=Fixed(scorer))
        return fdp.audit(*shifted(3, 100), claim=GaussianDP(0.5), method=method)

    assert audit(lambda outputs: outputs - 1.5).violated
    assert audit(lambda outputs: (outputs - 1.5) * torch.inf).violated
    assert not audit(lambda outputs: outputs * torch.nan).violated
    with pytest.raises(InputError, match="one number an output"):
        audit(lambda outputs: outputs[0])
    with pytest.raises(InputError, match="must return a function"):
        audit(None)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (Apt, "burn_in", 1),
        (Apt, "look_every", 2.5),
        (Apt, "refit_threshold", 1),
        (Apt, "rule", "45"),
        (Apt, "classifier", "kde"),
        (Betting, "classifier", KdeClassifier),
        (Betting, "parametric", "no"),
    ],
)
def test_bad_settings_are_refused(kind, name, value):
    with pytest.raises(InputError, match=name):
        kind(**{name: value})
