"""The keys of each version of a run's files. Other keys need a new version, and a row here."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.commands import checkpoint, train

EXAMPLES = Path(__file__).parent
SETTINGS = {"significance", "seed", "device", "classifier", "data", "claim", "method", "model"}
SETTINGS |= {"training", "privacy", "audit", "fault", "processes"}
# The first runs of version 1 are older than the group "records".
RUN = {1: SETTINGS, 3: SETTINGS | {"records", "canary_seed", "optimizer", "layers"}}
PARTS = {"format_version", "trainer", "monitor", "reported"}
CHECKPOINT = {1: PARTS, 2: PARTS | {"settings"}}
STATE = {"step", "model", "optimizer", "average", "accountant"}
STATE |= {"batch_generator", "noise_generator"}
TRAINER = {1: STATE, 2: STATE | {"secret"}}
ARRAYS = {"about", "coordinates", "member", "record_outputs", "initial", "final", "averaged"}
WEIGHTS = {1: ARRAYS, 2: ARRAYS}
STATUS = {1: {"format_version", "state", "step", "cause", "command", "data"}}
STATUS[1] |= {"epsilon", "audited_epsilon", "finding"}


@pytest.fixture(scope="module")
def new_run(tmp_path_factory):
    directory = tmp_path_factory.mktemp("run")
    train("records.canaries=200 records.kind=random", into=directory)
    return directory


def test_the_keys_of_status_json(new_run):
    status = json.loads((new_run / "status.json").read_text())
    assert status.keys() == STATUS[status["format_version"]]


@pytest.mark.parametrize("version", [1, 3])
def test_the_keys_of_run_json(version, new_run):
    directory = {1: EXAMPLES / "format_1" / "interrupted", 3: new_run}[version]
    record = json.loads((directory / "run.json").read_text())
    assert record.keys() == {"format_version", "settings"}
    assert (record["format_version"], record["settings"].keys()) == (version, RUN[version])
    assert record["settings"]["data"].keys() == {"sha256", "classes"}


@pytest.mark.parametrize("version", CHECKPOINT)
def test_the_keys_of_a_checkpoint(version, new_run):
    state = checkpoint({1: EXAMPLES / "format_1" / "interrupted", 2: new_run}[version])
    assert (state["format_version"], state.keys()) == (version, CHECKPOINT[version])
    assert state["trainer"].keys() == TRAINER[version]


@pytest.mark.parametrize("is_new", [False, True])
def test_the_keys_of_the_weights(is_new, new_run):
    with np.load((new_run if is_new else EXAMPLES / "model_1") / "weights.npz") as arrays:
        about = json.loads(str(arrays["about"]))
        assert {name.partition("/")[0] for name in arrays} == WEIGHTS[about["format_version"]]
    assert about.keys() == {"format_version", "model", "parameters"}
    assert about["model"].keys() == {"depth", "width", "groups", "base", "channels", "classes"}
