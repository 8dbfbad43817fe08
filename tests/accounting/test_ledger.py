import itertools
import math
import pickle

import numpy as np
import pytest
from opacus.accountants.analysis.rdp import compute_rdp

import fdp_torch as fdp
from fdp_torch.accounting import samplers
from fdp_torch.accounting.ledger import (
    Release,
    as_chain,
    in_one_output,
    ledger_epsilon,
    ledger_rho,
    promise_as_held,
    unsettled,
)
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from tests.catalogue.promises.margins import gaussian_epsilon, poisson_epsilon

DELTA = 1e-5
POISSON = samplers.Poisson(rate=0.05)


def poisson(*history):
    return MeasuredRun(history=history, sampler=POISSON)


def gaussian(mu):
    return MeasuredRun(history=((1 / mu, 1.0, 1),), sampler=samplers.FullBatches(rate=1.0))


def release(run, data=(0,), after=(), **others):
    """With no ``data``, its records may or may not be those of any other release."""
    return Release(
        data=frozenset(data or {id(run)}),
        may_overlap=data is None,
        measured=Measurement(run=run),
        after=after,
        **others,
    )


def sides(releases):
    bounds = ledger_epsilon(releases, DELTA, "add_remove")
    return bounds.lower, bounds.upper


def test_one_release_has_its_accountants_epsilon_to_the_last_digit():
    run = poisson((1.1, 0.05, 100))
    expected = fdp.AccountantClaim(run.history).epsilon_bounds(DELTA)
    assert run.epsilon(DELTA, "add_remove") == expected
    assert sides(pickle.loads(pickle.dumps([release(run)]))) == (expected.lower, expected.upper)


def test_rounds_that_continue_each_other_add_up():
    rounds = [release(poisson((1.0, 0.05, 20)), after=tuple(range(at))[-1:]) for at in range(5)]
    assert sides(rounds) == pytest.approx((poisson_epsilon(1.0, 0.05, 100),) * 2, rel=0.003)


def test_a_noisy_count_composes_with_a_training():
    both = [release(poisson((1.0, 0.05, 50))), release(gaussian(0.5), after=(0,))]
    rows = fdp.AccountantClaim([(1.0, 0.05, 50), (2.0, 1, 1)])
    assert sides(both) == pytest.approx((rows.epsilon_at(DELTA),) * 2, rel=0.002)


@pytest.mark.parametrize(
    ("data", "after", "least", "most"),
    [
        ([(0,), (0,), (0,)], [(), (), ()], 4, 4),
        ([(0,), (1,), (2,)], [(), (0,), (1,)], 4, 4),
        ([(0,), (0, 1), (1,)], [(), (0,), (1,)], 6, 6),
        ([(0,), (0,), (0,)], [(), (0,), (0,)], 5, 5),
        ([(0,), (0,), (0,)], [(), (), (0, 1)], 7, 7),
        ([(0,), (0,), None], [(), (0,), (1,)], 4, 7),
        ([None, None, None], [(), (0,), (1,)], 4, 7),
    ],
    ids=["folds", "disjoint", "overlapping", "branches", "averaged", "one unknown", "all unknown"],
)
def test_a_record_pays_for_what_it_could_be_in_and_leads_to_one_output(data, after, least, most):
    runs = [gaussian(square**0.5) for square in (1, 2, 4)]
    releases = list(map(release, runs, data, after))
    assert sides(releases) == pytest.approx(
        [gaussian_epsilon(least**0.5), gaussian_epsilon(most**0.5)]
    )
    rho = ledger_rho(releases, "add_remove")
    assert (rho.lower, rho.upper) == pytest.approx((least / 2, most / 2))


def test_what_adds_up_is_what_a_naive_search_finds():
    random = np.random.default_rng(0)

    def some(count, chance):
        return tuple(np.flatnonzero(random.random(count) < chance).tolist())

    def naive(releases, is_upper):
        outputs = [{place} for place in range(len(releases))]
        for label in range(2):
            labels = [each.ends_in | (each.may_end_in if is_upper else set()) for each in releases]
            outputs.append({place for place, its in enumerate(labels) if label in its})
        most = 0
        for output, part in itertools.product(outputs, range(3)):
            for _ in releases:
                for each in [releases[at] for at in output]:
                    output.update(each.after, each.maybe_after if is_upper else ())
            inside = [releases[at] for at in output]
            taken = [e for e in inside if part in e.data or (is_upper and e.may_overlap)]
            most = max(most, sum(each.measured.run.history[0][0] ** -2 / 2 for each in taken))
        return most

    for _ in range(200):
        releases = [
            Release(
                measured=Measurement(run=gaussian(random.uniform(0.5, 2))),
                data=frozenset(some(3, 0.4) or {0}),
                may_overlap=random.random() < 0.1,
                after=some(place, 0.2),
                maybe_after=some(8, 0.05),
                ends_in=frozenset(some(2, 0.15)),
                may_end_in=frozenset(some(2, 0.1)),
            )
            for place in range(8)
        ]
        rho = ledger_rho(releases, "add_remove")
        expected = naive(releases, False), naive(releases, True)
        assert (rho.lower, rho.upper) == pytest.approx(expected)


def test_a_hundred_clients_over_twenty_rounds_cost_what_one_of_them_does():
    releases = []
    for first in range(0, 2000, 100):
        after = tuple(range(max(first - 100, 0), first))
        releases += [release(poisson((1.0, 0.05, 5)), (k,), after) for k in range(100)]
    assert sides(releases) == pytest.approx((poisson_epsilon(1.0, 0.05, 100),) * 2, rel=0.003)
    assert unsettled(releases) is None


def test_folds_add_up_only_for_one_who_gets_them_all():
    folds = [release(gaussian(1), data) for data in [(0, 1), (1, 2), (0, 2)]]
    assert sides(folds) == pytest.approx((gaussian_epsilon(1),) * 2)
    assert sides(in_one_output(folds)) == pytest.approx((gaussian_epsilon(2**0.5),) * 2)
    assert sides(as_chain(folds)) == pytest.approx((gaussian_epsilon(3**0.5),) * 2)


def test_the_reason_for_two_sides_is_named():
    first = release(gaussian(1))
    assert "share records" in unsettled([first, release(gaussian(1), None, (0,))])
    assert "the weights" in unsettled([first, release(gaussian(1), maybe_after=(0,))])


def test_a_sensitivity_for_some_steps_is_less_noise_in_those():
    run = poisson((1.0, 0.05, 10), (2.0, 0.05, 10))
    raised = run.with_sensitivity(2, range(9, 14))
    same = poisson((1.0, 0.05, 8), (0.5, 0.05, 2), (1.0, 0.05, 3), (2.0, 0.05, 7))
    assert raised.epsilon(DELTA, "add_remove") == same.epsilon(DELTA, "add_remove")
    assert "up to 2 C in 5 steps" in str(raised)
    assert run.with_sensitivity(2, range(1, 21)) == run.with_sensitivity(2)


def test_a_record_in_a_fixed_order_may_or_may_not_meet_the_raised_steps():
    run = MeasuredRun(history=((1.0, 0.1, 10),), sampler=samplers.FixedOrder(rate=0.1), worst_mu=1)
    bounds = run.with_sensitivity(2, [3]).epsilon(DELTA, "zero_out")
    assert (bounds.lower, bounds.upper) == pytest.approx((gaussian_epsilon(1), gaussian_epsilon(2)))


def test_the_grid_is_refined_only_until_a_threshold_is_settled():
    run = poisson((1.0, 1e-4, 4 * 10**6))
    coarse = run.epsilon(DELTA, "add_remove", settle=5.0)
    near = coarse.lower + 0.5 * coarse.gap
    assert coarse.settles(5.0)
    assert not coarse.settles(near)
    assert run.epsilon(DELTA, "add_remove", settle=near).settles(near)


def test_sampling_does_not_amplify_rho():
    rho = poisson((1.0, 0.05, 100)).rho("add_remove")
    of_high_order = compute_rdp(q=0.05, noise_multiplier=1.0, steps=100, orders=1024.0) / 1024
    assert of_high_order <= rho.lower == rho.upper == pytest.approx(of_high_order, rel=0.01)


def test_rho_rests_on_the_draws_only_where_those_are_fixed():
    history = ((1.0, 0.1, 40),)
    shuffled = samplers.Shuffled(rate=0.1, records=100, size=10, turns=4)
    for neighbours, expected in (
        ("zero_out", (2, 2)),
        ("replace", (8, 8)),
        ("add_remove", (2, math.inf)),
    ):
        rho = MeasuredRun(history=history, sampler=shuffled, worst_mu=2.0).rho(neighbours)
        assert (rho.lower, rho.upper) == expected
    unseen = MeasuredRun(history=history).rho("add_remove")
    assert (unseen.lower, unseen.upper) == pytest.approx((2, 20))


def test_only_a_promise_that_names_no_neighbours_is_held_to_those_of_its_sampler():
    in_order = [release(MeasuredRun(history=((1.0, 0.1, 10),), sampler=samplers.FixedOrder()))]
    unnamed = fdp.Promise(fdp.Promise((1, DELTA))).with_claim((2, DELTA))
    named = fdp.Promise(fdp.Promise((1, DELTA), neighbours="add_remove")).with_claim((2, DELTA))
    assert promise_as_held(unnamed, in_order).neighbours == "zero_out"
    assert promise_as_held(named, in_order).neighbours == "add_remove"
    assert promise_as_held(unnamed, [release(gaussian(1))]).neighbours == "add_remove"
