import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.sequential.dependence import dependence_in_stream, without_copies
from tests.sequential.trials import within_level


def gaussian(random, mu, size):
    return random.normal([[mu], [0]], size=(2, size))


def with_zeros(scores):
    return np.maximum(scores, 0)


COPIES = {
    "the file ten times": lambda random, side: np.tile(side, 10),
    "each row five times": lambda random, side: np.repeat(side, 5),
    "rounded, then ten times": lambda random, side: np.tile(side.round(2), 10),
    "some more often than others": lambda random, side: np.repeat(
        side, random.integers(1, 12, len(side))
    ),
    "a bootstrap": lambda random, side: random.choice(side, 10 * len(side)),
    "a bootstrap with an atom": lambda random, side: random.choice(
        with_zeros(side), 10 * len(side)
    ),
}
INDEPENDENT = {
    "continuous": lambda random, size: gaussian(random, 1, size),
    "float16": lambda random, size: gaussian(random, 1, size).astype("f2").astype("f8"),
    "two decimals": lambda random, size: gaussian(random, 1, size).round(2),
    "three decimals, far apart": lambda random, size: gaussian(random, 4, size).round(3),
    "an atom": lambda random, size: with_zeros(gaussian(random, 1, size)),
    "counts": lambda random, size: random.poisson([[30], [25]], size=(2, size)) * 1.0,
    "right or wrong": lambda random, size: (random.random((2, size)) < [[0.9], [0.6]]) * 1.0,
    "grids that never meet": lambda random, size: (
        random.poisson(30, size=(2, size)) + np.array([[0.1], [0]])
    ),
    "constant": lambda random, size: np.ones((2, size)),
}
ORDERS = {
    "rising": np.sort,
    "falling": lambda scores: np.sort(scores)[:, ::-1],
    "one side": lambda scores: np.stack([np.sort(scores[0])[::-1], scores[1]]),
    "in batches": lambda scores: np.sort(scores.reshape(2, -1, 50)).reshape(2, -1),
    "right or wrong": lambda scores: np.sort(scores > 1.2),
}


@pytest.mark.parametrize("copies", COPIES)
def test_copies_do_not_accuse_a_true_claim_or_hide_a_false_one(copies):
    random = np.random.default_rng(0)

    def audited(mu):
        sides = [COPIES[copies](random, side) for side in gaussian(random, mu, 200)]
        return fdp.audit(*sides, claim=fdp.GaussianDP(0.3))

    assert within_level([audited(0.3).violated for _ in range(40)], 0.05)
    caught = audited(2)
    assert caught.violated
    assert caught.samples_available < 250
    assert "several times over" in caught.notes[0]


def test_exact_copies_give_the_audit_of_the_scores_themselves():
    scores = gaussian(np.random.default_rng(1), 1, 300)
    once, thrice = (
        fdp.audit(*each, claim=fdp.GaussianDP(0.5)) for each in (scores, np.tile(scores, 3))
    )
    assert (thrice.evidence, thrice.bounds) == (once.evidence, once.bounds)


def test_too_few_distinct_scores_are_refused_with_the_cause():
    scores = np.tile(gaussian(np.random.default_rng(2), 1, 20), 50)
    with pytest.raises(fdp.InputError, match="copies among 1,000 and 1,000"):
        fdp.audit(*scores, method=fdp.Apt())


@pytest.mark.parametrize("kind", INDEPENDENT)
@pytest.mark.parametrize("size", [30, 300, 3_000, 30_000])
def test_independent_draws_are_left_alone(kind, size):
    random = np.random.default_rng(3)
    for _ in range(10):
        scores = INDEPENDENT[kind](random, size)
        assert all(map(np.array_equal, without_copies(*scores), scores))
        assert dependence_in_stream(*scores) is None


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("piece", [1, 25, 500])
def test_a_sorted_stream_is_inconclusive(order, piece):
    scores = ORDERS[order](gaussian(np.random.default_rng(4), 1, 500))
    auditor = fdp.Auditor(claim=fdp.GaussianDP(1))
    pieces = torch.tensor(scores.astype(float)).split(piece, dim=1)
    assert not any(auditor.update(*each) for each in pieces)
    result = auditor.result()
    assert (result.violated, result.inconclusive, result.mu_lower) == (False, True, 0)
    assert "sorted" in result.stop_reason


def test_a_stream_that_goes_round_again_is_inconclusive():
    scores = gaussian(np.random.default_rng(5), 0, 40)
    auditor = fdp.Auditor(claim=fdp.GaussianDP(0.01))
    assert not any(auditor.update(*scores) for _ in range(50))
    assert auditor.result().inconclusive
    restored = fdp.Auditor(claim=fdp.GaussianDP(0.01))
    restored.load_state_dict(auditor.state_dict())
    assert "several times over" in restored.result().stop_reason


def test_a_mechanism_with_few_noise_values_is_still_caught():
    random = np.random.default_rng(6)
    table = random.normal(size=40)
    result = fdp.audit_mechanism(
        lambda answer: answer + random.choice(table), 1.0, 0.0, claim=fdp.GaussianDP(0.7)
    )
    assert result.violated
    assert dependence_in_stream(result.in_scores.numpy(), result.out_scores.numpy())


@pytest.mark.parametrize("key", ["settings", "pairs", "edition"])
def test_the_keys_of_the_state_are_all_needed(key):
    state = fdp.Auditor().state_dict()
    assert (state["format_version"], sorted(state["settings"])) == (
        2,
        ["claim", "delta", "method", "seed", "significance"],
    )
    assert sorted(state) == ["edition", "format_version", "pairs", "settings"]
    del state[key]
    with pytest.raises(fdp.InputError, match="damaged"):
        fdp.Auditor().load_state_dict(state)
