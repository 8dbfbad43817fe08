"""Each supported Opacus set-up, both ways: correct runs pass and a noise fault is named."""

import dataclasses

import pytest

from scripts.opacus_setups import (
    SETUPS,
    findings_of,
    findings_with_half_the_noise,
    findings_with_one_process_unclipped,
    in_processes,
)

LOCAL = [name for name, setup in SETUPS.items() if setup.processes == 1]
DISTRIBUTED = [setup for setup in SETUPS.values() if setup.processes > 1]


def test_correct_runs_rarely_raise_an_alarm():
    found = {
        (name, seed): findings_of(SETUPS[name], 3 * number + seed, steps=12)
        for number, name in enumerate(LOCAL)
        for seed in range(3)
    }
    alarms = {run: checks for run, checks in found.items() if checks}
    # 51 runs at 5% raise 7 or more with a chance of 1.3%; no set-up may raise one every time.
    assert len(alarms) < 7, alarms
    assert not [name for name in LOCAL if all(found[name, seed] for seed in range(3))], alarms


@pytest.mark.parametrize("name", LOCAL)
def test_half_the_noise_is_named_within_two_steps(name):
    assert findings_with_half_the_noise(SETUPS[name], 0)[0] == "noise_scale"


def test_two_processes_agree_and_pass_a_correct_run():
    jobs = [(setup, seed, 20) for setup in DISTRIBUTED for seed in range(2)]
    first, second = in_processes(2, findings_of, jobs)
    assert first == second
    assert sum(map(bool, first)) <= 1


def test_two_processes_both_catch_a_fault():
    jobs = [(dataclasses.replace(setup, sigma=2.0), 0) for setup in DISTRIBUTED]
    for found in in_processes(2, findings_with_half_the_noise, jobs):
        assert [checks[0] for checks in found] == ["noise_scale"] * len(jobs)


def test_a_fault_in_one_process_is_reported_by_both():
    jobs = [(SETUPS["DDP with per-layer clipping"],)]
    for (found,) in in_processes(2, findings_with_one_process_unclipped, jobs):
        assert found[0] == "clipping"
