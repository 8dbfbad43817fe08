import numpy as np
import pytest

from fdp_torch.accounting import samplers
from fdp_torch.accounting.participation import Participation, look_binomial
from tests.catalogue.promises.mechanisms import PERIOD, RECORDS, batches

KINDS = {
    "full batch": samplers.FullBatches,
    "fixed order": samplers.FixedOrder,
    "shuffled": samplers.Shuffled,
    "balls in bins": samplers.FixedBins,
    "cyclic Poisson": samplers.CyclicPoisson,
    "Poisson": samplers.Poisson,
    "truncated Poisson": samplers.TruncatedPoisson,
    "fixed size": samplers.WithoutReplacement,
    "with replacement": samplers.WithReplacement,
}


def sampler_of(drawn, records=RECORDS, owners=None):
    participation = Participation(records, owners)
    for batch in drawn:
        participation.observe(batch, 1.0)
    return participation.sampler(is_poisson_refuted=False)


def kind_of(drawn):
    return type(sampler_of(drawn))


@pytest.mark.parametrize("sampler", KINDS)
def test_a_sampler_is_known_by_its_draws(sampler):
    runs = (batches(sampler, RECORDS, np.random.default_rng(seed), 160) for seed in range(5))
    found = {(type(each), each.is_presumed) for each in map(sampler_of, runs)}
    assert found == {(KINDS[sampler], False)}


@pytest.mark.parametrize("sampler", KINDS)
@pytest.mark.parametrize("steps", [2, 5, 20])
def test_a_sampler_that_is_taken_for_one_with_secret_draws_anew_is_only_presumed(sampler, steps):
    found = sampler_of(batches(sampler, RECORDS, np.random.default_rng(0), steps, period=256))
    if type(found) in (samplers.Poisson, samplers.WithoutReplacement):
        assert found.is_presumed


def test_replacement_is_not_ruled_out_by_batches_that_are_too_small_to_repeat_a_record():
    # Many records come back, but a batch of two holds one twice only once in 2,048 steps.
    random = np.random.default_rng(0)
    found = sampler_of(random.choice(RECORDS, 2, replace=False) for _ in range(600))
    assert (type(found), found.is_presumed) == (samplers.WithoutReplacement, True)


def test_a_cohort_of_whole_users_is_not_shown_to_be_poisson():
    random = np.random.default_rng(0)
    owners = np.repeat(np.arange(200), np.arange(200) % 9 + 1)
    cohorts = (random.choice(200, 20, replace=False) for _ in range(40))
    drawn = (np.flatnonzero(np.isin(owners, cohort)) for cohort in cohorts)
    assert sampler_of(drawn, len(owners), owners).is_presumed


def test_poisson_batches_are_never_taken_for_others():
    random = np.random.default_rng(0)
    for rate in (0.002, 0.02, 0.2, 0.9):
        for steps in (1, 2, 5, 20, 100) * 8:
            drawn = (np.flatnonzero(random.random(RECORDS) < rate) for _ in range(steps))
            assert kind_of(drawn) is samplers.Poisson


def test_draws_with_a_least_separation_are_known():
    def drawn():
        random = np.random.default_rng(0)
        last = np.full(RECORDS, -9)
        for step in range(100):
            batch = np.flatnonzero((random.random(RECORDS) < 0.1) & (step - last >= 8))
            last[batch] = step
            yield batch

    assert kind_of(drawn()) is samplers.Spaced


def test_new_bins_for_each_epoch_are_known():
    epochs = np.random.default_rng(0).integers(PERIOD, size=(4, RECORDS))
    drawn = (np.flatnonzero(bins == step) for bins in epochs for step in range(PERIOD))
    assert kind_of(drawn) is samplers.NewBins


def test_as_many_draws_with_replacement_as_records_are_no_full_batch():
    assert (
        kind_of(np.random.default_rng(0).integers(RECORDS, size=(5, RECORDS)))
        is samplers.WithReplacement
    )


@pytest.mark.parametrize("replace", [False, True])
def test_weighted_batches_of_a_fixed_size_get_no_amplification(replace):
    random = np.random.default_rng(0)
    weights = np.where(np.arange(RECORDS) < 20, 10.0, 1.0)
    drawn = (random.choice(RECORDS, 64, replace, weights / weights.sum()) for _ in range(100))
    assert kind_of(drawn) is samplers.Irregular


@pytest.mark.parametrize("sampler", KINDS)
@pytest.mark.parametrize("every", [1, 7])
def test_restoring_changes_neither_the_sampler_nor_its_worst_record(sampler, every):
    whole = Participation(RECORDS)
    resumed = Participation(RECORDS)
    for step, batch in enumerate(batches(sampler, RECORDS, np.random.default_rng(0), 64)):
        whole.observe(batch, 1.0)
        resumed.observe(batch, 1.0)
        if step % every == 0:
            is_textbook = resumed.sampler(is_poisson_refuted=False).is_textbook
            state = resumed.saved_state(by_record=not (is_textbook and resumed.has_binomial_turns))
            resumed = Participation(RECORDS)
            resumed.restore(state)
    found = whole.sampler(is_poisson_refuted=False)
    assert resumed.sampler(is_poisson_refuted=False) == found
    assert found.is_secret or found.is_textbook or resumed.worst_mu() == whole.worst_mu()


def test_only_turns_like_those_of_equal_coins_look_binomial():
    random = np.random.default_rng(0)
    equal = [look_binomial(random.binomial(50, 0.05, 2000), 50, 2000) for _ in range(300)]
    assert sum(equal) >= 295
    assert not look_binomial(random.binomial(50, np.resize([0.035, 0.065], 2000)), 50, 2000)
    assert not look_binomial(np.resize([2, 3], 2000), 50, 2000)
    assert not look_binomial(random.binomial(2, 0.05, 2000), 2, 2000)
