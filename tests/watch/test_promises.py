"""What a watched program has stated, and the promise that is chosen from it."""

import pickle
import sys

import numpy as np
import opacus.accountants.utils
import pytest
from opacus.accountants import RDPAccountant

import fdp_torch as fdp
from fdp_torch.accounting.ledger import Release
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.adapters.opacus.targets import Target
from fdp_torch.claims.forms import read_claim
from fdp_torch.instrument.patches import Patches
from fdp_torch.results.decide import decide
from fdp_torch.watch.promises import promise_for
from fdp_torch.watch.stated import Answer, Listener, Said, Stated
from tests.results.test_decide import DELTA, epsilon, gathered

ROUND = (1.5, 0.1, 20)


def rounds(count, data=0, first=0, row=ROUND):
    """Releases on one client's records, of which each continues the one before."""
    measured = Measurement(run=MeasuredRun(history=(row,)))
    return [
        Release(data=frozenset({data}), measured=measured, after=(first + at - 1,) if at else ())
        for at in range(count)
    ]


def answer(steps, later=None, delta=DELTA, row=ROUND):
    history = ((*row[:2], steps),)
    said = fdp.AccountantClaim(history).epsilon_at(delta)
    return Answer(said, delta, history, ((*row[:2], later or steps),))


def judged(releases, stated, answers=(), figures=()):
    promise = promise_for(releases, stated, [Said(dict(answers), frozenset(figures))])
    report = decide(promise, gathered(releases=tuple(releases), accounted=(ROUND,)))
    return report.verdict, promise.source, report.metrics()["claimed_epsilon"]


def of(*accountants):
    return [Stated(accountant=token) for token in accountants]


ONE = epsilon(ROUND)
THREE = epsilon(ROUND, ROUND, ROUND)


def test_one_accountant_over_all_rounds_states_the_promise():
    assert judged(rounds(3), of(1, 1, 1), {1: answer(60)}) == ("no_violation", "asked", THREE)


@pytest.mark.parametrize(
    ("accountants", "answers"),
    [
        pytest.param((1, 1, 1), {}, id="never asks"),
        pytest.param((1, 2, 3), {}, id="new accountants that are never asked"),
        pytest.param((1, 1, 1), {1: answer(40, later=60)}, id="asks and trains on"),
        pytest.param((1, 2, 3), {1: answer(20)}, id="asks only in the first round"),
        pytest.param((1, 1, 1), {1: answer(20)}, id="asks of an earlier checkpoint"),
        pytest.param((1, 1, 1), {9: answer(20)}, id="asks what one epoch would cost"),
        pytest.param((1, 1, 1), {9: answer(60, row=(3, 0.1))}, id="asks of another noise"),
        pytest.param((1, 1, 1), {9: answer(60, row=(1.5, 0.01))}, id="asks of another rate"),
    ],
)
def test_a_program_that_states_nothing_for_the_whole_is_not_accused(accountants, answers):
    assert judged(rounds(3), of(*accountants), answers) == ("no_violation", "accounted", THREE)


def test_a_new_accountant_in_each_round_breaks_what_the_last_one_says():
    assert judged(rounds(3), of(1, 2, 3), {3: answer(20)}) == ("violation", "asked", ONE)
    in_the_middle = {3: answer(10, later=20)}
    assert judged(rounds(3), of(1, 2, 3), in_the_middle) == ("violation", "accounted", ONE)


def test_a_total_from_an_accountant_of_its_own_is_the_promise():
    answers = {3: answer(20), 9: answer(60)}
    assert judged(rounds(3), of(1, 2, 3), answers) == ("no_violation", "asked", THREE)


@pytest.mark.parametrize(("share", "verdict"), [(0.995, "no_violation"), (0.97, "violation")])
def test_a_printed_sum_of_the_rounds_is_the_promise(share, verdict):
    figures = [f"{ONE:.2f}", f"{share * 3 * ONE:.2f}"]
    answers = dict.fromkeys([1, 2, 3], answer(20))
    assert judged(rounds(3), of(1, 2, 3), answers, figures)[0] == verdict
    assert judged(rounds(3), [Stated(Target(ONE, DELTA))] * 3, {}, figures)[0] == verdict


def test_a_target_goes_before_an_answer():
    stated = [Stated(Target(ONE, DELTA), 1)] * 3
    assert judged(rounds(3), stated, {1: answer(60)}) == ("violation", "target", ONE)


def test_different_targets_are_the_shares_of_a_budget():
    stated = [Stated(Target(2.0, DELTA)), Stated(Target(2.1, DELTA))]
    assert judged(rounds(2), stated) == ("no_violation", "target", 4.1)


def test_each_client_is_held_to_what_was_stated_for_it():
    small = (1.5, 0.3, 20)
    releases = rounds(2) + rounds(2, data=1, first=2, row=small)
    true = {1: answer(40), 2: answer(40, delta=1e-3, row=small)}
    assert judged(releases, of(1, 1, 2, 2), true)[:2] == ("no_violation", "asked")
    assert judged(releases, of(1, 1, 2, 2), {1: answer(40)})[:2] == ("no_violation", "accounted")
    # The other client's larger ε must not cover for this one's new accountant.
    forgetful = {3: answer(20), 2: answer(40, row=small)}
    assert judged(releases, of(1, 3, 2, 2), forgetful) == ("violation", "asked", ONE)


@pytest.fixture
def listen():
    with Patches() as patches:
        yield lambda: Listener(patches, lambda work, *arguments: work(*arguments))


def calibrated(target):
    return opacus.accountants.utils.get_noise_multiplier(
        target_epsilon=target, target_delta=DELTA, sample_rate=0.1, steps=30, epsilon_tolerance=0.01
    )


def test_a_target_belongs_to_the_noise_that_was_calibrated_for_it(listen):
    listener = listen()
    strict, loose = calibrated(1), calibrated(3)
    assert listener.targets.of(strict) == (1, DELTA)
    assert listener.targets.of(np.float32(loose)) == (3, DELTA)
    assert listener.targets.of(1.1 * loose) is listener.targets.of(None) is None
    assert not listener.said().answers


def test_only_the_programs_own_questions_count(listen):
    listener = listen()
    accountant = RDPAccountant()
    accountant.history = [ROUND]
    accountant.get_epsilon(1e-6)
    told, _ = accountant.get_privacy_spent(delta=1e-4)

    class Wrapper:
        get_epsilon = accountant.get_epsilon

    read_claim(Wrapper(), 1e-2)
    accountant.step(noise_multiplier=1.5, sample_rate=0.1)
    said = pickle.loads(pickle.dumps(listener.said()))
    expected = Answer(told, 1e-4, (ROUND,), ((1.5, 0.1, 21),))
    assert said.answers == {listener.token_of(accountant): expected}


def test_figures_for_epsilon_are_noted_and_the_output_is_unchanged(capsys, listen, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py", "--epsilon", "1", "--rounds", "5"])
    listener = listen()
    print("steps 40, loss 0.69")
    print("total ε after", 7, "rounds:", 17.25, "accuracy", 0.5)
    assert listener.said().figures == {"1", "17.25"}
    expected = "steps 40, loss 0.69\ntotal ε after 7 rounds: 17.25 accuracy 0.5\n"
    assert capsys.readouterr().out == expected
