"""Shards, summaries and trial files, with a stored example of each version."""

import csv
import dataclasses
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.cli.study_merge import merge_study
from fdp_torch.studies.figures import claims_figure, power_figure
from fdp_torch.studies.files import summary, trials_csv
from fdp_torch.studies.mechanisms import Gaussian
from fdp_torch.studies.resample import Resample
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.shards import Sharding, settings_digest
from fdp_torch.studies.study import Study

EXAMPLE = Path(__file__).parent / "format_1"
STUDY = Study(Gaussian(), [fdp.GaussianDP(0.3)], trials=6, max_pairs=100)


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    (sharding,) = Sharding.found_in(tmp_path)
    return sharding


@pytest.fixture
def result(stored):
    return joined(stored)


def joined(sharding):
    return StudyResult.joined([shard.result for shard in sharding.finished().values()])


def saved(directory, count=2, shards=(0, 1)):
    sharding = Sharding.of(STUDY.settings, directory, count)
    for shard in shards:
        with sharding.claimed(shard):
            sharding.save(shard, STUDY.run(sharding.trials(shard, 6)), "fdp-study μ")
    return sharding


def test_stored_shards_give_the_stored_summary_and_trials(result):
    expected = json.loads((EXAMPLE / "summary.json").read_text("utf-8"))
    found = summary(result, expected["command"])
    for ours, theirs in zip(found.pop("claims"), expected.pop("claims"), strict=True):
        assert ours.pop("rejection_interval") == pytest.approx(theirs.pop("rejection_interval"))
        assert ours == pytest.approx(theirs)
    assert found.pop("classifiers") == ["the built-in kde classifier (APT)"]
    assert found == expected | {"format_version": 2, "critical_value": None}
    assert trials_csv(result) == (EXAMPLE / "trials.csv").read_text("utf-8")


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: "[]",
        lambda text: text.replace('"seed": 0', '"seed": 1'),
        lambda text: text.replace('"shard": 1', '"shard": 0'),
        lambda text: text.replace('"samples_used": [', '"samples_used": [[1, 2], '),
    ],
)
def test_a_damaged_or_foreign_file_is_no_finished_shard(stored, damage):
    assert list(stored.finished()) == [0, 1]
    stored.path(1).write_text(damage(stored.path(1).read_text("utf-8")), "utf-8")
    assert list(stored.finished()) == [0]


def test_a_newer_format_asks_for_an_upgrade(stored):
    stored.path(0).write_text('{"format_version": 3}')
    with pytest.raises(fdp.InputError, match="upgrade"):
        stored.finished()
    assert Sharding.of(STUDY.settings, stored.directory, 2).finished() == {}


def test_no_flipped_bit_changes_a_shards_outcome(tmp_path):
    sharding = saved(tmp_path, shards=[0])
    whole, content = sharding.load(0), sharding.path(0).read_bytes()
    for place, byte in enumerate(content):
        flipped = bytes([byte ^ 1 << place % 8 if place > 30 else byte ^ 1])
        sharding.path(0).write_bytes(content[:place] + flipped + content[place + 1 :])
        # A flip may leave the value as it is, as in a float's last digit.
        if (shard := sharding.load(0)) is not None:
            assert trials_csv(shard.result) == trials_csv(whole.result)
            assert (shard.command, shard.result.settings) == (whole.command, STUDY.settings)


def test_a_shard_may_be_formatted_anew(tmp_path):
    sharding = saved(tmp_path, shards=[0])
    content = json.loads(sharding.path(0).read_bytes())
    sharding.path(0).write_text(json.dumps(content, indent=4, sort_keys=True), newline="\r\n")
    assert list(sharding.finished()) == [0]


SETTINGS = "mechanism claims method significance trials max_pairs seed device versions"
SHARD_KEYS = {
    1: "format_version shard shards command settings warnings violated samples_used evidence"
}
SHARD_KEYS[2] = f"{SHARD_KEYS[1]} critical_value quantiles checksum"
SUMMARY_KEYS = {1: f"format_version rejection_rate mean_samples {SETTINGS} warnings command"}
SUMMARY_KEYS[2] = f"{SUMMARY_KEYS[1]} critical_value classifiers"
CLAIM_KEYS = {
    1: "label kind mu rejections rejection_rate rejection_interval mean_samples sd_samples "
    "median_samples"
}
CLAIM_KEYS[2] = CLAIM_KEYS[1]
APT_EVIDENCE = "alpha,beta,alpha_upper,beta_upper,margin"
COLUMNS = {1: "trial,claim,violated,samples_used,{},format_version"}


def test_the_keys_of_each_version_of_a_shard(tmp_path):
    examples = sorted(EXAMPLE.parent.glob("format_*/shards/*.json"))
    contents = [json.loads(path.read_bytes()) for path in (*examples, saved(tmp_path).path(0))]
    assert {content["format_version"] for content in contents[:-1]} == SHARD_KEYS.keys()
    for content in contents:
        assert list(content) == SHARD_KEYS[content["format_version"]].split()
        assert list(content["settings"]) == SETTINGS.split()


def test_the_stored_shards_of_version_2_open():
    (sharding,) = Sharding.found_in(EXAMPLE.with_name("format_2"))
    assert joined(sharding).violated.shape == (6, 2)


@pytest.mark.parametrize(
    ("method", "evidence"),
    [
        (fdp.Apt(), APT_EVIDENCE),
        (fdp.Betting(), "wealth,p_value"),
        (fdp.Combined(), f"wealth,p_value,{APT_EVIDENCE}"),
    ],
)
def test_the_keys_of_the_summary_and_the_trials(method, evidence):
    result = dataclasses.replace(STUDY, method=method).run()
    examples = EXAMPLE.parent.glob("format_*/summary.json")
    for found in summary(result), *(json.loads(path.read_bytes()) for path in examples):
        assert list(found) == SUMMARY_KEYS[found["format_version"]].split()
        assert list(found["claims"][0]) == CLAIM_KEYS[found["format_version"]].split()
    header, row, *_ = trials_csv(result).splitlines()
    assert header == COLUMNS[int(row.rpartition(",")[2])].format(evidence)


def test_every_setting_changes_the_name_of_a_shard():
    changes = [
        {},
        {"seed": 1},
        {"trials": 7},
        {"max_pairs": 110},
        {"significance": 0.01},
        {"claims": [fdp.LaplaceDP(0.3)]},
        {"method": fdp.Apt(burn_in=60)},
        {"method": fdp.Apt(classifier=fdp.GaussianClassifier())},
        {"mechanism": Gaussian(mu=2)},
        {"mechanism": Resample([1, 2], [3, 4], replace=True)},
        {"mechanism": Resample([1, 2], [3, 5], replace=True)},
        {"mechanism": Resample([3, 4], [1, 2], replace=True)},
    ]
    studies = [dataclasses.replace(STUDY, **change) for change in changes]
    assert len({settings_digest(study.settings) for study in studies}) == len(changes)


def test_of_two_ways_to_cut_a_study_the_complete_one_is_merged(tmp_path):
    saved(tmp_path, 2, [0])
    saved(tmp_path, 4, range(4))
    merge_study(Sharding.found_in(tmp_path), tmp_path)
    assert (tmp_path / "trials.csv").read_text("utf-8") == trials_csv(STUDY.run())


def test_a_label_stays_text_in_the_csv(result):
    result.settings["claims"][0]["label"] = '=1+1,"x"'
    assert next(csv.DictReader(io.StringIO(trials_csv(result))))["claim"] == '\'=1+1,"x"'


def test_figures_show_the_rates_and_means(result):
    rates = result.violated.mean(axis=0)
    assert rates[0] > rates[1]
    lines = power_figure(result).axes[0].lines
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx([*rates, 0.05])
    left, right = claims_figure(result).axes
    assert np.array_equal(left.lines[0].get_ydata(), rates)
    (means,) = (line for line in right.lines if line.get_label() == "mean")
    assert np.array_equal(means.get_ydata(), result.samples_used.mean(axis=0))
