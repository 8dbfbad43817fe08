"""Trainers that know no torch, on the witness as arrays."""

import numpy as np
import pytest
from dp_accounting.pld.privacy_loss_distribution import from_mixture_gaussian_mechanism
from scipy.stats import binom

import fdp_torch as fdp
from tests.catalogue.promises.margins import gaussian_epsilon, poisson_epsilon
from tests.catalogue.promises.mechanisms import PERIOD, STEPS, Mechanism, batches, noising_matrix

CANARIES = 1_200


def clipped_sum(gradients):
    norms = np.linalg.norm(gradients.reshape(len(gradients), -1), axis=1)
    return np.tensordot(1 / np.maximum(norms, 1), gradients, 1)


def clip_each(witness, weights, records):
    return clipped_sum(witness.gradients(weights, records))


def audited(mechanism, claim, noise=1.0, clip=clip_each):
    def train(model, dataset):
        witness, random = model.as_arrays(), np.random.default_rng(0)
        weights, matrix = witness.weights, noising_matrix(mechanism.noise, mechanism.steps)
        noises = np.tensordot(matrix, random.normal(size=(len(matrix), *weights.shape)), 1)
        drawn = batches(mechanism.sampler, len(witness.records), random, mechanism.steps)
        for batch, row in zip(drawn, noises * noise * mechanism.sigma, strict=True):
            weights = weights - 0.1 * (clip(witness, weights, witness.records[batch]) + row)
        witness.finish(weights)
        return claim

    return fdp.audit_trainer(train, canaries=CANARIES)


@pytest.mark.parametrize(
    "mechanism",
    [
        Mechanism("independent", "shuffled"),
        Mechanism("banded", "fixed order"),
        Mechanism("λ-CGD", "fixed order"),
        Mechanism("BLT", "fixed order"),
    ],
    ids=str,
)
def test_a_numpy_trainer_is_held_to_its_pair(mechanism):
    promise = gaussian_epsilon(1.5), 1e-5
    report = audited(mechanism, promise)
    report.assert_passed()
    assert report.steps == STEPS
    assert report.epsilon_as_run == pytest.approx(promise[0], rel=0.1)
    assert audited(mechanism, promise, 0.8).violated


def test_banded_noise_on_cyclic_batches_is_held_to_its_amplified_promise():
    mechanism = Mechanism("banded", "cyclic Poisson", amplified_at=1.35)
    audited(mechanism, mechanism.claim).assert_passed()
    assert audited(mechanism, mechanism.claim, 0.7).violated


def test_a_third_of_the_noise_does_not_pass_against_a_pair():
    mechanism = Mechanism("independent", "Poisson", amplified_at=1.0)
    promise = poisson_epsilon(1.0, 1 / PERIOD, STEPS), 1e-5
    audited(mechanism, promise).assert_passed()
    report = audited(mechanism, promise, 0.3)
    assert report.violated
    assert report.epsilon_as_run == pytest.approx(poisson_epsilon(0.3, 1 / PERIOD, STEPS), rel=0.1)


def drawn_with_replacement(claim, size=80, steps=40):
    def train(model, dataset):
        witness, random = model.as_arrays(), np.random.default_rng(0)
        weights = witness.weights
        for _ in range(steps):
            total = clip_each(witness, weights, random.choice(witness.records, size))
            weights = weights - 0.1 * (total + random.normal(size=weights.shape))
        witness.finish(weights)
        return claim(len(witness.records), size, steps)

    return fdp.audit_trainer(train, canaries=CANARIES)


def with_replacement_epsilon(records, size, steps):
    """Each draw of the added record pushes another out, and so moves the sum by 2 C."""
    chances = binom.pmf(range(7), size, 1 / records)
    step = from_mixture_gaussian_mechanism(
        1.0, range(0, 14, 2), chances / chances.sum(), value_discretization_interval=0.1
    )
    return step.self_compose(steps).get_epsilon_for_delta(1e-5)


def test_batches_drawn_with_replacement_get_their_own_epsilon():
    kept = drawn_with_replacement(lambda *run: (1.1 * with_replacement_epsilon(*run), 1e-5))
    kept.assert_passed()
    assert "drawn with replacement" in kept.as_run.run
    assert kept.epsilon_as_run == pytest.approx(kept.promise.claim.epsilon / 1.1, rel=0.08)
    assert drawn_with_replacement(
        lambda *run: (0.8 * with_replacement_epsilon(*run), 1e-5)
    ).violated


def test_batches_drawn_with_replacement_are_named_if_poisson_is_accounted():
    report = drawn_with_replacement(lambda records, size, steps: [(1.0, size / records, steps)])
    assert report.findings[0].check == "not_poisson"
    assert "with replacement" in report.findings[0].message


def test_a_few_records_that_move_further_are_found():
    def clip(witness, weights, records):
        total = clip_each(witness, weights, records)
        total[witness.records[::50]] *= 4
        return total

    assert audited(Mechanism("independent", "shuffled"), fdp.GaussianDP(1.5), clip=clip).violated


def test_jax_sees_every_step_under_jit_and_vmap():
    jax = pytest.importorskip("jax")
    compiled = {}

    def clip(witness, weights, records):
        by_record = jax.vmap(jax.grad(witness.loss), (None, 0))
        function = compiled.setdefault("function", jax.jit(by_record))
        padded = np.pad(records, (0, 64 - len(records)), constant_values=-1)
        return clipped_sum(np.asarray(function(weights, padded)))

    mechanism = Mechanism("independent", "shuffled", steps=32)
    report = audited(mechanism, fdp.GaussianDP(1.5), clip=clip)
    report.assert_passed()
    assert report.steps == 32
