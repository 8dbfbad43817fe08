"""LoopMonitor's trees, its function from records to their sum, and mistakes in its wiring."""

import collections
import contextlib

import numpy as np
import pytest
import torch

import fdp_torch as fdp

RECORDS, RATE, WIDTH = 256, 1 / 8, 3000
QUICK = {"look_every": 1000, "significance": 0.001, "method": fdp.Apt(), "sample_rate": RATE}


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def records(random):
    return random.normal(0.3, 1, size=(RECORDS, WIDTH))


def clipped_sum(rows):
    rows = np.reshape(rows, (-1, WIDTH))
    return (rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)).sum(axis=0)


def run(records, random, step, steps=12, **options):
    monitor = fdp.LoopMonitor(np.zeros(WIDTH), dataset=records, **QUICK | options)
    for _ in range(steps):
        drawn = np.flatnonzero(random.random(RECORDS) < RATE)
        released, given = step(monitor, clipped_sum(records[drawn]), random.normal(size=WIDTH))
        monitor.observe(released, noise_multiplier=1, indices=drawn, **given)
    return monitor


def plain(monitor, total, noise):
    return monitor.add_canaries(total, max_grad_norm=1) + noise, {}


def read_only(array):
    array.flags.writeable = False
    return array


WORKS = {
    "plain": plain,
    "read-only": lambda m, total, noise: plain(m, read_only(total), noise),
    "divided first": lambda m, total, noise: (
        m.add_canaries(total / 32, max_grad_norm=1, divided_by=32) + noise / 32,
        {"divided_by": 32},
    ),
    "a smaller norm in its place": lambda m, total, noise: (
        m.add_canaries(total / 32, max_grad_norm=1 / 32) + noise / 32,
        {},
    ),
}
MISWIRED = {
    "only observe told of the divisor": (
        lambda m, total, noise: (plain(m, total / 32, noise / 32)[0], {"divided_by": 32}),
        "different scales",
    ),
    "observe not told of the divisor": (
        lambda m, total, noise: (plain(m, total, noise)[0] / 32, {}),
        "different scales",
    ),
    "neither told": (
        lambda m, total, noise: plain(m, total / 32, noise / 32),
        "as short as a mean",
    ),
    "noised already": (lambda m, total, noise: plain(m, total + noise, 0), "noised already"),
    "the result ignored": (
        lambda m, total, noise: (plain(m, read_only(total), 0) and total + noise, {}),
        "lacks the canaries",
    ),
}


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize("name", WORKS)
def test_a_correct_wiring_passes(name, passive, records, random):
    assert not run(records, random, WORKS[name], passive=passive).report().findings


@pytest.mark.parametrize("name", list(MISWIRED)[:4])
def test_a_passive_monitor_names_a_mistake_in_the_wiring_too(name, records, random, caplog):
    step, words = MISWIRED[name]
    with pytest.raises(fdp.InputError, match=words):
        run(records, random, step)
    assert "violation" not in caplog.text


@pytest.mark.parametrize("divisor", [1, 32])
def test_a_mean_is_told_from_a_short_sum_even_where_the_noise_hides_it_in_each_step(
    divisor, random
):
    monitor = fdp.LoopMonitor(np.zeros(WIDTH), direct_checks=False, **QUICK)
    mistake = pytest.raises(fdp.InputError, match="different scales")
    with mistake if divisor > 1 else contextlib.nullcontext():
        for _ in range(200):
            total = random.normal(size=WIDTH) * 0.9 / WIDTH**0.5
            monitor.add_canaries(total / divisor, max_grad_norm=1)
            released = (total + random.normal(size=WIDTH)) / 32
            monitor.observe(released, noise_multiplier=1, divided_by=32)
    assert (monitor.steps == 200) == (divisor == 1)


@pytest.mark.parametrize("divisor", [1, 32])
@pytest.mark.parametrize(("length", "found"), [(1, []), (1.5, ["clipping"])])
def test_the_function_may_or_may_not_divide_as_the_loop_does(
    divisor, length, found, records, random
):
    def function(rows):
        return length * clipped_sum(rows) / divisor

    monitor = run(records, random, WORKS["divided first"], steps=3, clipped_sum=function)
    assert [finding.check for finding in monitor.findings] == found


@pytest.mark.parametrize("passive", [False, True])
def test_one_number_for_each_tensor_is_shared_noise_in_every_seed(passive):
    for seed in range(8):
        random = np.random.default_rng(seed)
        monitor = fdp.LoopMonitor([np.zeros(900)] * 3, passive=passive, **QUICK)
        for _ in range(4):
            sums = monitor.add_canaries(list(random.normal(1, 1, (3, 900))), max_grad_norm=1)
            monitor.observe([part + random.normal() for part in sums], noise_multiplier=1)
        assert "shared_noise" in [finding.check for finding in monitor.findings]


@pytest.mark.parametrize("name", MISWIRED)
def test_a_mistake_in_the_wiring_is_said_to_be_one(name, records, random, caplog):
    step, words = MISWIRED[name]
    caplog.set_level("WARNING", logger="fdp_torch")
    with pytest.raises(fdp.InputError, match=words):
        run(records, random, step, passive=False)
    assert "violation" not in caplog.text


@pytest.mark.parametrize("passive", [False, True])
@pytest.mark.parametrize(
    ("noising", "check"),
    [
        (lambda noise: noise / 32, "noise_scale"),
        (lambda noise: 0 * noise, "no_noise"),
        (lambda noise: np.full_like(noise, noise[0]), "shared_noise"),
        (lambda noise: noise / 10 + 2, "noise_mean"),
    ],
)
def test_faulty_noise_is_not_taken_for_faulty_wiring(noising, check, passive, records, random):
    monitor = run(
        records,
        random,
        lambda m, total, noise: plain(m, total, noising(noise)),
        steps=3,
        passive=passive,
    )
    assert monitor.findings[0].check == check


@pytest.mark.parametrize(
    ("function", "check"),
    [
        (clipped_sum, None),
        (lambda rows: 1.2 * clipped_sum(rows), "clipping"),
        (lambda rows: len(rows) * clipped_sum(np.mean(rows, axis=0)), "sensitivity"),
        (lambda rows: clipped_sum(rows - np.mean(rows, axis=0)), "sensitivity"),
    ],
)
def test_the_function_is_checked_for_clipping_and_sensitivity(function, check, records, random):
    report = run(records, random, plain, steps=3, clipped_sum=function).report()
    assert [finding.check for finding in report.findings] == [check] * bool(check)
    statuses = {entry.check: entry.status for entry in report.coverage}
    assert statuses[check or "sensitivity"] == ("failed" if check else "passed")


@pytest.mark.parametrize(("function", "status"), [(clipped_sum, "failed"), (None, "not_tested")])
def test_a_record_that_ruins_a_step_is_told_from_a_diverged_model(
    function, status, records, random
):
    records[40:60, 0] = np.nan
    report = run(records, random, plain, steps=3, clipped_sum=function).report()
    assert {entry.check: entry.status for entry in report.coverage}["ruined_step"] == status


def test_a_function_that_raises_is_listed(records, random):
    report = run(records, random, plain, steps=3, clipped_sum=lambda rows: rows.sum()).report()
    assert any("AttributeError" in entry for entry in report.not_tested)


Layer = collections.namedtuple("Layer", ["kernel", "bias"])


@pytest.mark.parametrize("kind", ["torch", "read-only", "jax"])
def test_nested_trees_are_matched_by_key_and_keep_their_form(kind):
    zeros = {"torch": torch.zeros, "read-only": lambda shape: read_only(np.zeros(shape))}.get(kind)
    zeros = zeros or pytest.importorskip("jax.numpy").zeros

    def tree(order):
        parts = {
            "a": [Layer(zeros((400, 400)), zeros(()))],
            "b": {"c": zeros((400, 400)), "d": None},
        }
        return {key: parts[key] for key in order}

    seen, given = [], tree("ba")
    monitor = fdp.LoopMonitor(tree("ab"), sample_rate=1, on_step=seen.append, passive=False)
    total = monitor.add_canaries(given, max_grad_norm=2)
    monitor.observe({key: total[key] for key in "ab"}, noise_multiplier=0)
    leaves = [np.asarray(leaf).ravel() for leaf in (*total["a"][0], total["b"]["c"])]
    member = monitor.canaries.member.numpy()
    assert np.array_equal(
        np.flatnonzero(np.concatenate(leaves)), monitor.canaries.coordinates[member]
    )
    assert np.array_equal(seen[0].released, member)
    assert (list(total), type(total["a"][0]), total["b"]["d"]) == (["b", "a"], Layer, None)
    assert bool(np.asarray(given["b"]["c"]).any()) == (kind == "torch")


def test_keys_that_differ_are_refused_but_a_list_goes_by_order():
    monitor = fdp.LoopMonitor(
        {"a": np.zeros(900), "b": np.zeros(900)}, sample_rate=0.5, passive=False
    )
    with pytest.raises(fdp.InputError, match="differ in the key b"):
        monitor.add_canaries({"a": np.zeros(900), "c": np.zeros(900)}, max_grad_norm=1)
    assert len(monitor.canaries.member) == 1800
    assert monitor.add_canaries([np.zeros(900), np.zeros(900)], max_grad_norm=1)[1].any()
