import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fdp_torch as fdp
from fdp_torch import ApproxDP, Apt, Betting, GaussianDP, LaplaceDP, TableClaim
from fdp_torch.claims.envelope import Envelope
from fdp_torch.sequential.bets import BINS, place_bet, stake_prior
from fdp_torch.sequential.ensemble import Ensemble
from tests.sequential.trials import (
    Memoriser,
    Midpoint,
    randomised_response,
    run,
    shifted,
    within_level,
)

CPU = torch.device("cpu")
CUTS = np.r_[-np.inf, np.linspace(-10, 15, 2501), np.inf]


def rounded(noise, mu):
    """The masses (in, out) of finely rounded outputs. Rounding can only add privacy."""
    return np.diff(noise.cdf(CUTS - mu)), np.diff(noise.cdf(CUTS))


def leaky_response(epsilon, delta):
    truth = (1 - delta) / (1 + np.exp(-epsilon))
    inside = np.array([delta, truth, 1 - delta - truth, 0])
    return inside, inside[::-1]


TIGHT = [
    *((GaussianDP(mu), rounded(stats.norm, mu)) for mu in (0, 0.05, 1, 5)),
    (LaplaceDP(1), rounded(stats.laplace, 1)),
    *((ApproxDP(*pair), leaky_response(*pair)) for pair in [(0, 0), (1, 0), (0.3, 0.1), (12, 0)]),
    (TableClaim([0, 0.1, 1], [1, 0.4, 0]), (np.array([0.6, 0.4]), np.array([0.1, 0.9]))),
]
ENVELOPE = Envelope([claim for claim, _ in TIGHT], CPU)


def bet_on(in_counts, out_counts):
    counts = (
        torch.tensor(side).double().expand(len(TIGHT), -1) for side in (in_counts, out_counts)
    )
    return place_bet(*counts, ENVELOPE, torch.arange(len(TIGHT)))


def best_mean_growth(bet, index, inside, outside):
    """E[growth] - 1 at the highest stake, if each output went to the bin that pays most for it."""
    gain = np.outer(inside, bet.gain_in[index].numpy()) + np.outer(
        outside, bet.gain_out[index].numpy()
    )
    return gain.max(axis=1).sum() * float(bet.stakes[index].max())


@given(st.integers(0, 2**32), st.sampled_from([1, 3, 40, 10**6]), st.sampled_from([0.02, 1, 50]))
def test_no_past_and_no_classifier_makes_a_bet_favourable_or_ruinous(seed, pairs, evenness):
    random = np.random.default_rng(seed)
    shares = random.dirichlet(np.full(BINS, evenness), size=2)
    tilt = np.exp(random.uniform(-1, 6) * np.outer([1, -1], np.linspace(-1, 1, BINS)))
    bet = bet_on(*(random.multinomial(pairs, side / side.sum()) for side in shares * tilt))
    for index, (_, masses) in enumerate(TIGHT):
        assert best_mean_growth(bet, index, *masses) <= 1e-12
    every_pair = torch.cartesian_prod(torch.arange(BINS), torch.arange(BINS)).T
    growth = bet.growth(*every_pair[:, None].expand(2, len(TIGHT), -1))
    assert (bet.stakes >= 0).all()
    assert growth.isfinite().all()
    assert growth.min() > 0.1


def test_a_bet_gives_nothing_away_and_gains_on_a_false_claim():
    counts = np.arange(BINS) ** 2
    bet = bet_on(counts, counts[::-1].copy())
    for index, (_, masses) in enumerate(TIGHT):
        assert best_mean_growth(bet, index, *masses) > -1e-5
    assert best_mean_growth(bet, 2, *rounded(stats.norm, 1.01)) > 1e-4
    assert float(stake_prior(CPU).sum()) == pytest.approx(1)


@pytest.mark.parametrize("parametric", [True, False])
@pytest.mark.parametrize("piece", [1, 7, 200])
def test_no_model_has_seen_the_pair_that_is_bet_on(piece, parametric, monkeypatch):
    # Each score is its own index, so a value tells which pair it is.
    seen, bet_on_pairs, predict = [], [], Ensemble.bins

    class Spy(Midpoint):
        def fit(self, in_scores, out_scores):
            seen.append(max(in_scores.max(), out_scores.max()))
            return super().fit(in_scores, out_scores)

    def refit(self, *sides, original=Ensemble.refit):
        seen.append(max(side.max() for side in sides))
        return original(self, *sides)

    def checked(self, *sides):
        for scores in sides:
            assert max(seen) < scores.min()
            bet_on_pairs.extend(scores[0].tolist())
        return predict(self, *sides)

    monkeypatch.setattr(Ensemble, "refit", refit)
    monkeypatch.setattr(Ensemble, "bins", checked)
    method = Betting(classifier=Spy(), parametric=parametric)
    auditor = fdp.Auditor(claim=GaussianDP(1), method=method)
    for indices in torch.arange(200.0).split(piece):
        auditor.update(indices, indices)
    assert len(seen) > 20
    assert sorted(bet_on_pairs) == sorted(2 * list(range(int(bet_on_pairs[0]), 200)))


def test_the_wealth_is_a_fair_game_at_every_pair():
    """Over all histories of randomised response, with every refit, the mean wealth is at most 1."""
    pairs, lie = 7, 0.25
    lies = np.array(list(np.ndindex(*[2] * 2 * pairs))).reshape(-1, 2, pairs).transpose(1, 0, 2)
    chance = np.where(lies, lie, 1 - lie).prod(axis=(0, 2))
    scores = np.stack([1 - lies[0], lies[1]]).astype(float)
    engine = run(Betting(), [ApproxDP(np.log(3)), ApproxDP(0.9)], scores, significance=1e-9)
    true, false = chance @ engine.evidence["wealth"].numpy()
    assert 0.8 < true <= 1 + 1e-9 < 1.01 < false


@pytest.mark.parametrize(
    ("true", "false", "draw"),
    [
        (GaussianDP(0.05), None, lambda *shape: shifted(0.05, *shape)),
        (GaussianDP(1), GaussianDP(0.5), lambda *shape: shifted(1, *shape)),
        (GaussianDP(3), GaussianDP(2), lambda *shape: shifted(3, *shape)),
        (GaussianDP(5), GaussianDP(3), lambda *shape: shifted(5, *shape)),
        (LaplaceDP(1), LaplaceDP(0.4), lambda *shape: shifted(1, *shape, noise="laplace")),
        (ApproxDP(1), ApproxDP(0.5), lambda *shape: randomised_response(1, *shape)),
    ],
    ids=["gdp-0.05", "gdp-1", "gdp-3", "gdp-5", "laplace", "response"],
)
def test_level_and_power(true, false, draw):
    engine = run(Betting(), [true, false or true], draw(300, 600))
    assert within_level(engine.violated[:, 0], 0.05)
    assert false is None or engine.violated[:, 1].double().mean() > 0.97


def test_a_classifier_built_to_overfit_fools_apt_but_not_betting():
    scores, claims = shifted(1, 300, 400), [GaussianDP(1)]
    assert run(Apt(classifier=Memoriser()), claims, scores).violated.all()
    method = Betting(classifier=Memoriser(), parametric=False)
    assert within_level(run(method, claims, scores).violated[:, 0], 0.05)
    assert run(method, claims, shifted(3, 30, 400)).violated.all()


def test_the_p_value_is_valid_and_decides_the_verdict():
    scores, claims = randomised_response(1, 600, 300), [ApproxDP(1)]
    p_value = run(Betting(), claims, scores, significance=1e-9).evidence["p_value"][:, 0]
    assert 0 < p_value.min() < 0.05 < p_value.max() <= 1
    for level in (0.05, 0.2, 0.5):
        assert within_level(p_value <= level, level)
    assert torch.equal(run(Betting(), claims, scores, 0.2).violated[:, 0], p_value <= 0.2)


def test_the_p_value_never_rises():
    auditor, found = fdp.Auditor(claim=GaussianDP(0.6), method=Betting()), []
    for piece in np.split(shifted(1, 600), 60, axis=1):
        auditor.update(*piece)
        found.append(auditor.result().p_value)
    assert found == sorted(found, reverse=True)
    assert found[0] > 0.05 >= found[-1] == 1 / auditor.result().evidence["wealth"]
