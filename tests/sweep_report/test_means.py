import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from fdp_torch.errors import InputError
from fdp_torch.sweep_report.captions import table_caption
from fdp_torch.sweep_report.intervals import mean_of, pooled_mean
from fdp_torch.sweep_report.reading import read_runs
from fdp_torch.sweep_report.sweep import Sweep
from tests.sweep_report.stored import EPSILON, begin, grid, store

RATE = "training.learning_rate"
PHYSICAL = "training.physical_batch_size"


def grouped(*mean_over):
    sweep = Sweep.of(read_runs(Path("sweep")), mean_over)
    return sweep.swept, [len(group.runs) for group in sweep.groups]


def caption():
    return table_caption(Sweep.of(read_runs(Path("sweep"))))


def test_the_interval_is_scipys():
    values = [0.3, 1.7, 0.9, 1.1]
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert mean_of(values).interval == pytest.approx(tuple(expected))


def test_three_seeds_cover_the_true_mean_as_often_as_stated():
    samples = np.random.default_rng(0).normal(2, 3, (2000, 3)).tolist()
    intervals = np.array([mean_of(sample).interval for sample in samples])
    covered = ((intervals[:, 0] <= 2) & (intervals[:, 1] >= 2)).mean()
    assert covered == pytest.approx(0.95, abs=0.02)


def test_one_value_or_an_infinite_one_has_no_interval():
    assert mean_of([0.4]).interval is None
    assert (mean_of([1, math.inf]).value, mean_of([1, math.inf]).interval) == (math.inf, None)


def test_pooled_samples_give_the_interval_of_the_joined_ones():
    rng = np.random.default_rng(0)
    parts = [rng.normal(mean, 2, size) for mean, size in [(0, 5), (3, 40), (9, 11)]]
    sizes = [len(part) for part in parts]
    pooled = pooled_mean(sizes, [p.mean() for p in parts], [p.std(ddof=1) for p in parts])
    assert pooled.interval == pytest.approx(mean_of(np.concatenate(parts).tolist()).interval)


def test_a_grown_sweep_is_ordered_by_value():
    grid(epsilons=(8, 10, 0.5))
    groups = Sweep.of(read_runs(Path("sweep"))).groups
    assert [group.settings[EPSILON] for group in groups] == [0.5, 8, 10]
    assert [group.means["audited_epsilon"].value for group in groups] == pytest.approx(
        [0.1, 1.6, 2]
    )


def test_a_default_counts_as_its_value():
    store("sweep/0", {"seed": 0})
    store("sweep/1", {"seed": 1, RATE: 1})
    store("sweep/2", {"seed": 0, RATE: 0.1})
    assert grouped() == ([RATE], [1, 2])


@pytest.mark.parametrize(
    ("stored", "named"), [(RATE, RATE), ("data.sha256", "data.contents"), ("significance",) * 2]
)
def test_runs_that_differ_in_what_nobody_typed_are_kept_apart(stored, named):
    for seed in range(4):
        store(f"sweep/{seed}", {"seed": seed}, untyped={stored: 0.1 if seed < 2 else 0.2})
    assert grouped() == ([named], [2, 2])


def test_a_choice_stands_for_the_settings_that_it_brings():
    store("sweep/0", {"experiment": "small"}, untyped={RATE: 1, "model.width": 1})
    store("sweep/1", {"experiment": "large"}, untyped={RATE: 2, "model.width": 4})
    assert grouped() == (["experiment"], [1, 1])


def test_what_follows_the_seed_is_averaged_over():
    for seed in range(3):
        store(
            f"sweep/{seed}", {"seed": seed, "data.split": seed}, untyped={"data.sha256": str(seed)}
        )
    assert grouped() == ([], [3])


def test_another_setting_can_be_averaged_over():
    for fold in range(3):
        store(f"sweep/{fold}", {"data.fold": fold + 1}, untyped={"data.sha256": str(fold)})
    assert grouped() == (["data.fold"], [1, 1, 1])
    assert grouped("data.fold") == ([], [3])
    with pytest.raises(InputError, match=r"no run has a setting data\.flod"):
        grouped("data.flod")


def test_a_smaller_physical_batch_is_a_setting_only_if_it_was_swept():
    store("sweep/0", {"seed": 0})
    store("sweep/1", {"seed": 1, PHYSICAL: 8})
    assert grouped() == ([], [2])
    store("sweep/2", {"seed": 0, PHYSICAL: 8})
    assert grouped() == ([PHYSICAL], [2, 1])


@pytest.mark.parametrize(("seed", "counted"), [(0, 1), (None, 2)])
def test_a_seed_that_ran_twice_counts_once(seed, counted):
    store("sweep/0", {"seed": seed})
    store("sweep/1", {"seed": seed})
    assert grouped() == ([], [counted])
    assert ("1 repeated run" in caption()) == (counted == 1)


def test_the_caption_names_the_bound_and_what_is_not_counted():
    grid(epsilons=[1])
    begin("sweep/3", {})
    store("sweep/4", {EPSILON: 1, "seed": 7}, verdict="inconclusive", doubt="no step was seen")
    text = caption()
    assert "for a curve of any shape, at 95% confidence and δ = 1e-05" in text
    assert "Not counted: 1 unfinished run and 1 inconclusive run." in text
    assert grouped() == ([], [3])


def test_the_caption_tells_unlike_bounds_apart():
    store("sweep/0", {"seed": 0})
    store("sweep/1", {"seed": 1}, bounds_significance=0.01125)
    assert "at 95% confidence and δ = 1e-05 (1 run)" in caption()
    assert "at 98.875% confidence and δ = 1e-05 (1 run)" in caption()
