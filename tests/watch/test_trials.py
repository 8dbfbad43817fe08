"""A sample of the trial scripts. ``scripts.watch_table`` runs them all."""

import pytest

from tests.catalogue.watch.trials import names_the_cause
from tests.watch.commands import ending, start, statuses

pytestmark = pytest.mark.slow


def trial(folder, name):
    return ending(start(folder, "-m", "tests.catalogue.watch.program", name, "0"), folder)


@pytest.mark.parametrize(
    "name",
    [
        "a class-weighted mean loss, under dropout",
        "a BatchNorm back in training mode from step 6",
        "an encoder trained without noise",
        "a buffer fitted on the data",
        "distillation on the private inputs",
        "ReduceLROnPlateau on the raw loss",
        "stopping at a low raw loss",
        "a second model, beside texts of any length",
    ],
)
def test_a_bug_is_named_with_no_code_from_the_user(name, tmp_path):
    status, report = trial(tmp_path, name)
    assert status == 3
    assert names_the_cause(name, report), report["summary"]


@pytest.mark.parametrize(
    "name",
    [
        "the twin of a generator that sees the real batch",
        "the twin of distillation on the private inputs",
        "the twin of a second model, beside texts of any length",
        "the twin of validation on the private split",
    ],
)
def test_a_correct_script_passes_every_further_check(name, tmp_path):
    status, report = trial(tmp_path, name)
    assert status == 0, report["summary"]
    kinds = "sensitivity", "second_model", "schedule", "unnoised_state"
    # Records in a plain list cannot be changed before the loader gives them.
    assert statuses(report)["fitted_on_data"] == ("not_tested" if "texts" in name else "passed")
    assert {statuses(report)[kind] for kind in kinds} == {"passed"}
