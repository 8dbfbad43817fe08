"""Over random samplers, neighbours, rates, steps and σ, a verdict says only what is true.

Set FDP_DRAWS for more draws than the suite takes.
"""

import math
import os

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import fdp_torch as fdp
from fdp_torch.accounting import samplers
from fdp_torch.accounting.ledger import Release
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.accounting.participation import Participation
from fdp_torch.results import findings
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence
from tests.catalogue.promises import references
from tests.catalogue.promises.margins import gaussian_epsilon
from tests.catalogue.promises.mechanisms import DELTA, RECORDS, batches

DRAWS = int(os.environ.get("FDP_DRAWS", "2"))
PREMISES = tuple(map(findings.Tested, ["noise_scale", "clipping", "sensitivity", "sampling_rate"]))
USERS = "Poisson for users"
ALL = ["add_remove", "zero_out", "replace"]
# Each sampler, and the neighbours for which its reference is tight.
TIGHT_FOR = {
    "full batch": ALL,
    "Poisson": ALL,
    USERS: ALL,
    "cyclic Poisson": ALL,
    "truncated Poisson": [],
    "fixed size": ["add_remove"],
    "with replacement": ["add_remove"],
    "balls in bins": [],
    "shuffled": [],
    "fixed order": ["zero_out", "replace"],
}
seeded = settings(max_examples=DRAWS + 1, deadline=None, derandomize=True, database=None)


def true_epsilon(sampler, neighbours, sigma, period, steps):
    """From below and from above."""
    size = RECORDS // period
    if sampler == "full batch":
        return [gaussian_epsilon((2 if neighbours == "replace" else 1) * steps**0.5 / sigma)] * 2
    if sampler in ("Poisson", USERS):
        return references.poisson(
            sigma, 1 / period, steps, neighbours, 3 if sampler == USERS else 1
        )
    if sampler == "cyclic Poisson":
        return references.poisson(sigma, 0.5, math.ceil(steps / period), neighbours)
    if sampler == "truncated Poisson":
        return references.truncated(sigma, 1 / period, steps, neighbours, RECORDS, size * 17 // 16)
    if sampler in ("fixed size", "with replacement"):
        is_put_back = sampler == "with replacement"
        return references.fixed_size(
            sigma, size, RECORDS, steps, neighbours, is_put_back=is_put_back
        )
    return references.in_epochs(sampler, sigma, period, RECORDS, steps, neighbours)


def watched(sampler, sigma, period, steps, seed):
    """The run as its draws show it."""
    seen = Participation(RECORDS, np.arange(RECORDS) // 3 if sampler == USERS else None)
    name = "Poisson" if sampler == USERS else sampler
    for batch in batches(name, RECORDS, np.random.default_rng(seed), steps, period):
        seen.observe(batch, sigma)
    rate = {"full batch": 1.0, "cyclic Poisson": 0.5 / period}.get(sampler, 1 / period)
    found = seen.sampler(is_poisson_refuted=False)
    return MeasuredRun(history=((sigma, rate, steps),), sampler=found, worst_mu=seen.worst_mu())


def check_verdicts(run, neighbours, at_least, at_most, *, is_tight):
    def verdict(epsilon, *more):
        release = Release(measured=Measurement(run=run))
        evidence = Evidence(releases=(release,), statements=PREMISES + more, steps=run.steps)
        return decide(fdp.Promise((epsilon, DELTA), neighbours=neighbours), evidence)

    true_promise = verdict(at_most)
    assert not true_promise.violated
    as_run = true_promise.as_run
    event(f"basis: {as_run.basis}")
    if as_run.basis != "lower bound":
        assert as_run.epsilon >= at_least * (1 - 1e-6)
    # A fault that may hide more turns the figure into a lower bound.
    with_a_fault = verdict(at_most, findings.Finding("clipping", 1, "a fault", reach=1.0)).as_run
    assert with_a_fault.basis == "lower bound"
    assert with_a_fault.epsilon <= at_most * (1 + 1e-6)

    false_promise = verdict(max(0.0, 0.95 * at_least - 0.01))
    assert false_promise.violated or false_promise.inconclusive
    if is_tight and 0.02 < at_least <= at_most < 100:
        assert false_promise.violated
        assert as_run.basis == ("measured" if run.sampler.is_presumed else "proved")
        assert not true_promise.inconclusive


@pytest.mark.parametrize("sampler", TIGHT_FOR)
@seeded
@given(
    neighbours=st.sampled_from(ALL),
    sigma=st.floats(0.8, 8),
    period=st.sampled_from([4, 8, 16, 32, 64]),
    epochs=st.floats(2, 5),
    seed=st.integers(0, 2**20),
)
def test_each_sampler_as_its_draws_show_it(sampler, neighbours, sigma, period, epochs, seed):
    steps = round(epochs * period)
    if sampler == "full batch":
        sigma *= steps**0.5 / 2
    truth = true_epsilon(sampler, neighbours, sigma, period, steps)
    run = watched(sampler, sigma, period, steps, seed)
    check_verdicts(run, neighbours, *truth, is_tight=neighbours in TIGHT_FOR[sampler])


@seeded
@given(sigma=st.floats(0.8, 2), log_rate=st.floats(-4, -2), epochs=st.floats(1, 30))
def test_small_rates_and_many_steps(sigma, log_rate, epochs):
    rate = 10**log_rate
    steps = round(epochs / rate)
    run = MeasuredRun(history=((sigma, rate, steps),), sampler=samplers.Poisson(rate=rate))
    check_verdicts(run, "add_remove", *references.long_poisson(sigma, rate, steps), is_tight=True)
