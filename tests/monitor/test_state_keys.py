"""The keys of each version of the monitor's state are fixed, and none may be missing.

state_keys.txt has a line for each key, with the versions that hold it. A new or renamed key needs
a new version, and an entry in ``monitor/migration.py``.
"""

import copy

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.monitor.budget import split_budget
from fdp_torch.monitor.checks import CHECKS
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.migration import STATE_VERSION
from tests.monitor.stored_states import FOLDER, RUNS, STORED, OpacusLoop, load

# The keys within these are data, or belong to another format.
OPAQUE = {"findings", "notes", "warnings", "untested", "explained", "departures"}
OPAQUE |= {"steps_seen", "failures", "sizes", "claim", "method", "quantiles"}
# The first is derived anew, and the second was saved only where it was needed.
OPTIONAL = {1: {("state", "journal", "untested")}, 3: {("state", "measurer", "followers")}}


def paths(tree, above=()):
    for key, value in tree.items():
        yield (*above, key)
        if isinstance(value, dict) and key not in OPAQUE:
            yield from paths(value, (*above, key))


def pinned(version):
    lines = map(str.split, (FOLDER / "state_keys.txt").read_text().splitlines())
    return {tuple(key.split(".")) for key, *versions in lines if str(version) in versions}


def without(tree, path):
    key, *rest = path
    if rest:
        return tree | {key: without(tree[key], rest)}
    return {name: value for name, value in tree.items() if name != key}


@pytest.mark.parametrize("version", range(1, STATE_VERSION + 1))
def test_the_stored_states_have_their_versions_keys(version):
    states = [load(run, version) for run in RUNS if run.first_version <= version]
    assert {path for state in states for path in paths(state)} == pinned(version)


def test_a_new_state_has_the_current_versions_keys():
    states = [run(seed=0).train(range(2)).state_dict() for run in RUNS]
    assert {state["format_version"] for state in states} == {STATE_VERSION}
    assert {path for state in states for path in paths(state)} == pinned(STATE_VERSION)


def test_the_checks_of_several_processes_keep_their_keys():
    budget = split_budget(0.05, one_step=True, direct_checks=True)
    run = Run(tensors=1, processes=2, budget=budget, delta=1e-5, seed=0)
    keys = {check.name: list(check(run).saved_state()) for check in CHECKS if check.needs_processes}
    assert keys == {"processes_alike": ["evidence", "totals"]}


@pytest.mark.parametrize(("run", "version"), STORED)
def test_a_state_that_lacks_a_key_is_damaged(run, version):
    state = load(run, version)
    monitor = run().monitor
    # What a later version has dropped is not read.
    needed = set(paths(state)) & pinned(STATE_VERSION) - OPTIONAL.get(version, set())
    for path in sorted(needed):
        with pytest.raises(fdp.InputError, match="is damaged"):
            monitor.load_state_dict(without(state, path))


def test_a_refused_state_leaves_the_monitor_as_it_was():
    damaged = without(load(OpacusLoop, STATE_VERSION), ("state", "adapter", "ledger", "read"))
    run = OpacusLoop(seed=0)
    before = copy.deepcopy(run.train(range(2)).state_dict())
    with pytest.raises(fdp.InputError, match="is damaged: it lacks the key 'read'"):
        run.monitor.load_state_dict(damaged)
    after = run.monitor.state_dict()
    assert (after["state"]["adapter"], run.monitor.steps) == (before["state"]["adapter"], 2)
    assert torch.equal(*(each["state"]["scoreboard"]["total"] for each in (before, after)))


@pytest.mark.parametrize("value", [None, 3, "text", []])
@pytest.mark.parametrize("part", ["canaries", "budget", "checks", "measurer"])
def test_a_part_of_the_wrong_kind_is_damage(part, value):
    state = load(RUNS[0], STATE_VERSION)
    state["state"][part] = value
    with pytest.raises(fdp.InputError, match="is damaged"):
        RUNS[0]().monitor.load_state_dict(state)
