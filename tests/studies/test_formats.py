"""Shards, summaries and trial files, with stored examples of format version 1."""

import csv
import dataclasses
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.report.study_figures import claims_figure, power_figure
from fdp_torch.report.study_files import summary, trials_csv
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
    return StudyResult.joined([part for part, _ in stored.finished()])


def test_stored_shards_give_the_stored_summary_and_trials(result):
    expected = json.loads((EXAMPLE / "summary.json").read_text("utf-8"))
    found = summary(result, expected["command"])
    for ours, theirs in zip(found.pop("claims"), expected.pop("claims"), strict=True):
        assert ours.pop("rejection_interval") == pytest.approx(theirs.pop("rejection_interval"))
        assert ours == pytest.approx(theirs)
    assert found == expected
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
    assert stored.missing() == []
    stored.path(1).write_text(damage(stored.path(1).read_text("utf-8")), "utf-8")
    assert stored.missing() == [1]


def test_a_newer_format_asks_for_an_upgrade(stored):
    stored.path(0).write_text('{"format_version": 2}')
    with pytest.raises(fdp.InputError, match="upgrade"):
        stored.missing()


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
        {"mechanism": Resample([1, 2], [3, 4])},
        {"mechanism": Resample([1, 2], [3, 5])},
        {"mechanism": Resample([3, 4], [1, 2])},
    ]
    studies = [dataclasses.replace(STUDY, **change) for change in changes]
    assert len({settings_digest(study.settings) for study in studies}) == len(changes)


def test_of_two_ways_to_cut_a_study_the_complete_one_is_found(tmp_path):
    for count, shards in ((2, [0]), (4, range(4))):
        sharding = Sharding.of(STUDY.settings, tmp_path, count)
        sharding.prepare()
        for shard in shards:
            sharding.save(shard, STUDY.run(sharding.trials(shard, 6)), "")
    assert Sharding.found_in(tmp_path) == [sharding]
    merged = StudyResult.joined([part for part, _ in sharding.finished()])
    assert trials_csv(merged) == trials_csv(STUDY.run())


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
