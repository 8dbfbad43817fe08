"""Whatever fails or differs in one process of two, the training ends as it does alone."""

import dataclasses

import pytest

from tests.adapters.opacus import processes
from tests.catalogue.opacus_setups import SETUPS
from tests.catalogue.passive import both_endings
from tests.catalogue.setup_trials import call, in_processes

pytestmark = pytest.mark.slow

DISTRIBUTED = [name for name, setup in SETUPS.items() if setup.processes > 1]
OF_PROBES = [trouble for trouble in processes.TROUBLES if "the probe" in trouble]
CASES = [
    *(("DDP", trouble, number % 2) for number, trouble in enumerate(processes.TROUBLES)),
    *((name, trouble, 1) for name in ("FSDP2", "torch's DDP") for trouble in OF_PROBES),
]
# After these, the other process's report still says all that it would have said.
NO_LOSS = ("adds up", "no probe", "no accountant", "no direct", "another seed", "a report")


@pytest.fixture(scope="module")
def results():
    """For each job, both processes' results, from one start of the processes."""
    jobs = {case: (processes.ending_with, *case) for case in CASES}
    for name in DISTRIBUTED:
        jobs["alone", name] = processes.ending_with, name, None, None
        jobs["passive", name] = both_endings, dataclasses.replace(SETUPS[name], random=True), 11
    for flag in False, True:
        jobs["hook", flag] = processes.findings_with_the_hook_lost, int(flag)
        jobs["seeds", flag] = processes.fresh_seeds, int(flag)
        jobs["whole", flag] = processes.outcome_of_whole_data_sets, flag
        jobs["merged", flag] = processes.outcome_of_merging_by_hand, flag
    found = in_processes(2, call, list(jobs.values()))
    return dict(zip(jobs, zip(*found, strict=True), strict=True))


def test_the_training_ends_as_it_does_alone_and_nobody_is_accused(results):
    for case in CASES:
        for found, alone in zip(results[case], results["alone", case[0]], strict=True):
            assert (found["ending"], found["findings"] or []) == (alone["ending"], []), case


def test_the_other_process_says_that_the_audit_was_not_whole(results):
    # These checks need something that such a run does not have, and are never called.
    idle = ("kept_norm", "broadcast_noise", "loss_scaling", "replicas", "record_moves")
    idle += ("sum_of_pieces", "rows_in_pieces")
    for case in CASES:
        is_whole = any(words in case[1] for words in (*NO_LOSS, *idle))
        assert results[case][1 - case[2]]["is_clean"] == is_whole, case


def test_a_passive_monitor_leaves_no_trace_in_any_process(results):
    for name in DISTRIBUTED:
        for alone, watched, untested in results["passive", name]:
            assert (alone, untested) == (watched, []), name


def test_both_processes_learn_of_one_process_s_fault_at_the_same_step(results):
    for rank in False, True:
        first, second = results["hook", rank]
        assert first == second
        assert first[1] == ["accounting"]


def test_a_process_may_sample_all_of_its_own_records_but_not_all_of_shared_ones(results):
    for findings, untested in results["whole", True]:
        assert (findings, untested) == ([], ["accounting", "stated_epsilon"])
    assert all(
        findings[0] in ("repeated_record", "sampling_rate")
        for findings, _ in results["whole", False]
    )


def test_processes_that_the_optimizer_knows_nothing_of_are_named(results):
    assert [findings for findings, _ in results["merged", False]] == [["repeated_record"]] * 2
    assert [findings for findings, _ in results["merged", True]] == [[], []]


def test_all_processes_agree_on_a_fresh_seed(results):
    seeds = set()
    for late_rank in False, True:
        first, second = results["seeds", late_rank]
        assert first == second
        assert first[1] is None
        seeds.update(first[0])
    assert len(seeds) == 4
