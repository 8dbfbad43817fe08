"""Each supported Opacus set-up, both ways: correct runs pass and a noise fault is named."""

import pytest

from tests.catalogue.opacus_setups import SETUPS, findings_of, untested_kinds
from tests.catalogue.setup_trials import (
    call,
    findings_with_coupled_records,
    findings_with_half_the_noise,
    findings_with_one_process_saving,
    findings_with_one_process_unclipped,
    findings_with_one_seed,
    findings_with_overlapping_shares,
    findings_without_clipping,
    in_processes,
)

LOCAL = [name for name, setup in SETUPS.items() if setup.processes == 1]
DISTRIBUTED = [name for name, setup in SETUPS.items() if setup.processes > 1]


@pytest.mark.slow
def test_correct_runs_rarely_raise_an_alarm():
    found = {
        (name, seed): findings_of(SETUPS[name], 2 * number + seed, steps=9)
        for number, name in enumerate(LOCAL)
        for seed in range(2)
    }
    alarms = {run: checks for run, checks in found.items() if checks}
    # 48 runs at 5% raise 7 or more with a chance of 0.9%; no set-up may raise one every time.
    assert len(alarms) < 7, alarms
    assert not [name for name in LOCAL if all(found[name, seed] for seed in range(2))], alarms


@pytest.mark.parametrize("name", LOCAL)
def test_half_the_noise_and_missing_clipping_are_named_within_three_steps(name):
    assert findings_with_half_the_noise(SETUPS[name], 0)[0] == "noise_scale"
    # Unclipped gradients of a scaled loss also make float16 overflow in the next step.
    overflow = ["ruined_step"] * SETUPS[name].grad_scaler
    assert findings_without_clipping(SETUPS[name], 0) in (["clipping"], ["clipping", *overflow])


@pytest.mark.parametrize(
    ("name", "untested"),
    [
        ("ghost clipping with bfloat16 parameters", ["sensitivity"]),
        ("adaptive clipping", []),
        ("adaptive ghost clipping", ["sensitivity"]),
    ],
)
def test_all_that_can_be_audited_is(name, untested):
    assert untested_kinds(SETUPS[name]) == untested


@pytest.fixture(scope="module")
def in_two_processes():
    """Each process's result for every job, from one start of the processes."""
    jobs = {("untested", "FSDP2"): (untested_kinds, SETUPS["FSDP2"])}
    for name in DISTRIBUTED:
        jobs["correct", name] = findings_of, SETUPS[name], 0, 12
        jobs["noise", name] = findings_with_half_the_noise, SETUPS[name], 0
        jobs["clipping", name] = findings_without_clipping, SETUPS[name], 0
        jobs["coupling", name] = findings_with_coupled_records, SETUPS[name], 0
    jobs["one process"] = findings_with_one_process_unclipped, SETUPS["DDP with per-layer clipping"]
    jobs["saving"] = findings_with_one_process_saving, SETUPS["DDP"]
    jobs["one seed"] = findings_with_one_seed, SETUPS["DDP"], 0
    jobs["overlap"] = findings_with_overlapping_shares, SETUPS["DDP"], 0
    results = in_processes(2, call, list(jobs.values()))
    return [dict(zip(jobs, found, strict=True)) for found in results]


@pytest.mark.slow
def test_two_processes_agree_and_pass_a_correct_run(in_two_processes):
    first, second = ([found["correct", name] for name in DISTRIBUTED] for found in in_two_processes)
    assert first == second
    assert sum(map(bool, first)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "check"),
    [
        *((("noise", name), "noise_scale") for name in DISTRIBUTED),
        *((("clipping", name), "clipping") for name in DISTRIBUTED),
        *((("coupling", name), "sensitivity") for name in DISTRIBUTED),
        ("one process", "clipping"),
        ("one seed", "processes_alike"),
        ("overlap", "repeated_record"),
    ],
)
def test_both_processes_report_a_fault(in_two_processes, job, check):
    assert [found[job][0] for found in in_two_processes] == [check, check]


@pytest.mark.slow
def test_one_process_may_save_while_the_other_goes_on(in_two_processes):
    assert [found["saving"] for found in in_two_processes] == [[], []]


@pytest.mark.slow
def test_all_is_tested_under_fsdp(in_two_processes):
    assert in_two_processes[0]["untested", "FSDP2"] == []
