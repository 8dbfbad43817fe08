"""Work that an earlier release began goes on after an option is added or a default changes."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from fdp_torch import GaussianDP
from fdp_torch.storage import earlier_options
from fdp_torch.storage.earlier_options import EARLIER_VALUES, flattened
from fdp_torch.studies import shards
from fdp_torch.studies import study as study_module
from fdp_torch.studies.mechanisms import Gaussian
from tests.commands import interrupted, report, train

RELEASED = json.loads(Path(__file__).with_name("released_options.json").read_text("utf-8"))


@pytest.mark.parametrize("line", RELEASED)
def test_every_changed_default_has_its_earlier_value(line):
    command, *overrides = line.split()
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        now = flattened(OmegaConf.to_container(compose(command, overrides)))
    changed = {
        name: value for name, value in RELEASED[line].items() if now.get(name, value) != value
    }
    assert changed.items() <= EARLIER_VALUES.items()
    # A shard stores its study's settings, and no option that leaves those as they are.
    if command != "study":
        assert now.keys() - RELEASED[line].keys() <= EARLIER_VALUES.keys()


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """A run with momentum whose record lacks two options, as if they had been added since."""
    directory = tmp_path_factory.mktemp("begun")
    interrupted("training.momentum=0.5 training.schedule=cosine", into=directory)
    record = json.loads((directory / "run.json").read_text())
    del record["settings"]["training"]["schedule"], record["settings"]["training"]["flip"]
    (directory / "run.json").write_text(json.dumps(record))
    return directory


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 0, "after step 3"),
        ("training.schedule=constant", 2, "schedule was 'cosine' and is now 'constant'"),
        ("training.momentum=0.0", 2, "momentum was 0.5 and is now 0.0"),
    ],
)
def test_a_run_keeps_its_earlier_values_unless_others_are_typed(
    line, status, message, begun, tmp_path, monkeypatch
):
    earlier = EARLIER_VALUES | {"training.momentum": 0.5, "training.schedule": "cosine"}
    monkeypatch.setattr(earlier_options, "EARLIER_VALUES", earlier)
    shutil.copytree(begun, tmp_path, dirs_exist_ok=True)
    assert message in train(line, status=status, into=tmp_path)
    if status == 0:
        assert "training.momentum=0.5 training.schedule=cosine" in report(tmp_path)["command"]


def test_a_study_goes_on_after_a_new_version_and_a_new_setting(tmp_path, monkeypatch):
    before = study_module.Study(Gaussian(), [GaussianDP(0.3)], trials=6, max_pairs=100)
    first = shards.Sharding.of(before.settings, tmp_path, 2)
    with first.claimed(0):
        first.save(0, before.run(range(3)), "")
    for module in (shards, study_module):
        monkeypatch.setattr(module, "__version__", "99")
    after = dataclasses.replace(before)
    after.settings["added"] = True
    second = shards.Sharding.of(after.settings, tmp_path, 2)
    assert list(second.finished()) == [0]
    second.save(1, after.run(range(3, 6)), "")
    assert list(first.finished()) == [0, 1]
    other = dataclasses.replace(before, seed=1)
    assert shards.Sharding.of(other.settings, tmp_path, 2).finished() == {}
