import dataclasses
import random

import numpy as np
import pytest
import torch
from scipy import stats

import fdp_torch as fdp
from fdp_torch.sequential.engine import Engine
from fdp_torch.studies import study as study_module
from fdp_torch.studies.mechanisms import Gaussian, NonDpLaplace, RandomisedResponse
from fdp_torch.studies.outcomes import wilson_interval
from fdp_torch.studies.resample import Resample
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.sampling import segments
from fdp_torch.studies.study import Study
from fdp_torch.studies.user_code import UserFunction
from tests.stand_in import Traffic

CPU = torch.device("cpu")
CLAIMS = [fdp.GaussianDP(0.4), fdp.GaussianDP(0.6)]
NOISE = np.random.default_rng(0).normal(size=(2, 700))
# So many that a trial seldom draws one twice, which a single audit would not accept.
POOL = np.random.default_rng(0).normal(size=(2, 50_000))


def noisy_sum(data, rng):
    return sum(data) + rng.normal()


def function(release=noisy_sum):
    return UserFunction(release, [1], [0], target="release")


def whole_trial(mechanism, trial, pairs, device=CPU):
    draw = mechanism.stream(range(trial, trial + 1), pairs, 0, device)
    pieces = [draw(torch.arange(1, device=device), segment) for segment in segments(pairs)]
    return [torch.cat(side, dim=1)[0, :pairs] for side in zip(*pieces, strict=True)]


MECHANISMS = pytest.mark.parametrize(
    "mechanism",
    [
        Gaussian(),
        Resample(POOL[0] + 1, POOL[1], replace=True),
        Resample(NOISE[0] + 1, NOISE[1], replace=False),
        function(),
    ],
    ids=["simulated", "with replacement", "without replacement", "function"],
)


@MECHANISMS
@pytest.mark.parametrize("method", [fdp.Apt(classifier=fdp.KdeClassifier()), fdp.Betting()])
def test_a_trial_stops_where_a_single_audit_of_its_own_pairs_does(mechanism, method, device):
    result = Study(mechanism, CLAIMS, method=method, trials=30, max_pairs=333, device=device).run()
    used = result.samples_used[:, 1]
    assert used.max() > 2 * used.min(), "some rows must drop while others run"
    for trial in (used.argmin(), used.argmax(), 29):
        auditor = fdp.Auditor(claim=CLAIMS[1], method=method)
        auditor.update(*whole_trial(mechanism, int(trial), 333, device))
        single = auditor.result()
        assert (single.violated, single.samples_used) == (result.violated[trial, 1], used[trial])


@MECHANISMS
def test_trials_depend_on_the_seed_but_not_on_batches_or_shards(mechanism, monkeypatch):
    study = Study(mechanism, CLAIMS, method=fdp.Apt(), trials=40, max_pairs=300)
    whole = study.run()
    other = dataclasses.replace(study, seed=1).run()
    monkeypatch.setattr(study_module, "_CPU_BATCH", 7 * 3000)
    sizes = []
    parts = [study.run(range(*ends), progress=sizes.append) for ends in ((0, 13), (13, 40))]
    joined = StudyResult.joined(parts)
    assert sizes == [7, 6, 7, 7, 7, 6]
    assert np.array_equal(joined.samples_used, whole.samples_used)
    assert joined.evidence["margin"] == pytest.approx(whole.evidence["margin"])
    assert not np.array_equal(other.samples_used, whole.samples_used)


def test_no_two_trials_share_their_draws():
    inside, outside = Gaussian(mu=0).stream(range(80), 50, 0, CPU)(torch.arange(80), range(50))
    assert len(torch.cat([inside, outside]).unique(dim=0)) == 160


@pytest.mark.parametrize("method", [fdp.Apt(), fdp.Betting()])
@pytest.mark.parametrize(
    ("mechanism", "false"),
    [(Gaussian(), fdp.GaussianDP(0.5)), (RandomisedResponse(epsilon=1), fdp.ApproxDP(0.4))],
)
def test_a_false_claim_falls_and_a_true_one_stands(mechanism, false, method):
    claims = [false, mechanism.own_claim()]
    result = Study(mechanism, claims, method=method, trials=200, max_pairs=1000).run()
    assert result.violated[:, 0].mean() > 0.98
    assert result.violated[:, 1].sum() <= stats.binom.ppf(0.99, 200, 0.05)
    assert np.all(result.samples_used[~result.violated] == 1000)


@pytest.mark.parametrize(
    ("mechanism", "claims", "published"),
    [(Gaussian(), [fdp.GaussianDP(0.5)], 188), (NonDpLaplace(epsilon=0.1), [], 115.3)],
)
def test_mean_pairs_match_the_paper(mechanism, claims, published):
    found = Study(mechanism, claims, method=fdp.Apt()).run().statistics()
    assert found["rejection_rate"] == 1
    assert found["mean_samples"] == pytest.approx(published, rel=0.15)


def test_the_authors_scores_give_the_published_mean(reference_data):
    sides = [np.loadtxt(reference_data / f"wrn_{side}_scores.csv") for side in ("in", "out")]
    source = Resample(*sides, replace=True)
    study = Study(source, [fdp.GaussianDP(0.8)], method=fdp.Apt(burn_in=100))
    assert study.run().statistics()["mean_samples"] == pytest.approx(206, rel=0.15)


def test_the_default_holds_its_level_and_finds_what_apt_alone_misses():
    true = Study(RandomisedResponse(epsilon=2), trials=400, max_pairs=500).run()
    assert true.violated.sum() <= stats.binom.ppf(0.95, 400, 0.05)
    false = Study(NonDpLaplace(epsilon=1), trials=25, max_pairs=4000)
    alone = dataclasses.replace(false, method=fdp.Apt())
    assert false.run().violated.mean() > 0.8 > 0.3 > alone.run().violated.mean()


def test_stored_scores_of_one_distribution_keep_a_true_claim():
    samples = np.random.default_rng(1).normal(size=(20, 2, 200))

    def rejected(shift):
        sources = (Resample(inside + shift, outside) for inside, outside in samples)
        studies = (Study(source, [fdp.GaussianDP(0.05)], trials=10) for source in sources)
        return np.mean([study.run().violated for study in studies])

    assert rejected(0) <= 0.05 < 0.9 < rejected(1)


def test_default_lengths():
    methods = fdp.Apt(), fdp.Apt(burn_in=100), fdp.Betting()
    assert [Study(Gaussian(), method=each).length for each in methods] == [10_050, 10_100, 10_050]
    assert Study(Resample(NOISE[0], NOISE[1, :600], replace=False), CLAIMS).length == 600


def test_without_replacement_a_trial_is_a_permutation_of_its_own():
    source = Resample(NOISE[0], NOISE[1], replace=False)
    first, second = (whole_trial(source, trial, 700) for trial in (0, 1))
    for side, values in zip(first, NOISE, strict=True):
        assert np.array_equal(np.sort(side.numpy()), np.sort(values))
    assert not torch.equal(first[0], second[0])
    assert not torch.equal(first[0].argsort(), first[1].argsort())
    with pytest.raises(fdp.InputError, match="701 pairs needs as many a side, but there are 700"):
        Study(source, CLAIMS, max_pairs=701)


def test_warnings_come_only_where_they_apply():
    few = Resample(NOISE[0], NOISE[1], replace=True)
    assert Study(few, CLAIMS, max_pairs=700).warnings == ()
    assert "from only 700 scores" in Study(few, CLAIMS).warnings[0]
    assert "false-alarm level" in Study(Gaussian(mu=5), method=fdp.Apt()).warnings[0]
    assert Study(Gaussian(mu=5)).warnings == Study(Resample(*NOISE), CLAIMS).warnings == ()


@pytest.mark.parametrize(
    "noise", [lambda: random.gauss(0, 1), np.random.standard_normal, lambda: torch.randn(())]
)
def test_global_generators_are_seeded_for_a_function_and_then_restored(noise):
    def draws_after(action):
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(5)
        action()
        return float(noise())

    source = function(lambda data: noise())
    first, again, other = (whole_trial(source, trial, 120) for trial in (0, 0, 1))
    assert torch.equal(first[0], again[0])
    assert len(torch.cat([*first, *other]).unique()) == 480
    assert draws_after(lambda: whole_trial(source, 0, 10)) == draws_after(lambda: None)


def test_a_function_is_not_called_for_trials_that_stopped_long_ago():
    calls = []
    source = function(lambda data, rng: calls.append(1) or noisy_sum(data, rng))
    result = Study(source, CLAIMS[:1], trials=20).run()
    assert result.violated.all()
    assert len(calls) < 2 * 2 * result.samples_used.sum()


def test_shards_that_replay_one_private_generator_are_flagged():
    def shard(trials, seed):
        private = np.random.default_rng(seed)
        source = function(lambda data: noisy_sum(data, private))
        return Study(source, CLAIMS, trials=24, max_pairs=100).run(trials)

    first = shard(range(12), 0)
    assert "repeat others" in StudyResult.joined([first, shard(range(12, 24), 0)]).all_warnings()[0]
    assert StudyResult.joined([first, shard(range(12, 24), 1)]).all_warnings() == []


def test_a_function_that_changes_its_input_gets_it_afresh():
    inside, outside = whole_trial(function(lambda data: data.pop()), 0, 60)
    assert (inside.tolist(), outside.tolist()) == ([1] * 60, [0] * 60)


def test_constant_outputs_are_told_apart_only_if_they_differ():
    same, leak = (
        Study(function(release), CLAIMS, trials=20, max_pairs=100).run()
        for release in (lambda data: 7, lambda data: data[0])
    )
    assert not same.violated.any()
    assert leak.violated.all()
    assert same.all_warnings() == leak.all_warnings() == []


@pytest.mark.parametrize(
    ("release", "message"),
    [
        (lambda data: float("nan"), "must be finite"),
        (lambda data: [1, 2], "one number"),
        (lambda data: "text", "must be numbers"),
        (lambda data, scale: 0, "must take the data"),
        (lambda data: 1 / data[0], r"raised ZeroDivisionError.* in .*test_study.py, line \d+"),
        (3, "is not a function"),
    ],
)
def test_an_unusable_function_gets_one_message(release, message):
    with pytest.raises(fdp.InputError, match=message):
        Study(function(release), CLAIMS, trials=1).run()


@pytest.mark.parametrize(("count", "trials"), [(0, 10), (1, 1), (50, 1000), (249, 250)])
def test_wilson_interval_matches_scipy(count, trials):
    expected = stats.binomtest(count, trials).proportion_ci(method="wilson")
    assert np.array(wilson_interval(count / trials, trials)) == pytest.approx(tuple(expected))


def test_a_trial_that_ran_out_is_not_counted_as_rejected():
    result = StudyResult({}, np.array([[True], [True], [False]]), np.array([[50], [90], [90]]), {})
    assert result.rejected_by([49, 50, 90]) == pytest.approx([0, 1 / 3, 2 / 3])
    assert result.statistics()["mean_samples"] == pytest.approx(230 / 3)


@pytest.mark.parametrize(
    "method", [fdp.Apt(), fdp.Apt(rule="vertical"), fdp.Betting(), fdp.Combined()]
)
def test_a_block_makes_at_most_three_host_reads(method, accelerator, monkeypatch):
    blocks, advance = [], Engine._advance
    monkeypatch.setattr(Engine, "_advance", lambda *given: blocks.append(advance(*given)))
    claims = [fdp.GaussianDP(0.3)]
    study = Study(Gaussian(), claims, method=method, trials=8, max_pairs=170, device=accelerator)
    with Traffic() as traffic:
        result = study.run()
    assert len(np.unique(result.samples_used)) > 2
    assert traffic.reads.total() <= 3 * len(blocks), str(traffic)
