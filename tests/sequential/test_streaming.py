import io
from pathlib import Path

import numpy as np
import pytest
import torch

from fdp_torch import (
    AccountantClaim,
    Apt,
    Auditor,
    Betting,
    Combined,
    GaussianDP,
    InputError,
    TableClaim,
)
from tests.sequential.trials import Midpoint, both_methods, every_method, shifted

pytestmark = pytest.mark.filterwarnings("ignore::fdp_torch.LevelWarning")

CLAIM = GaussianDP(0.5)
SCORES = shifted(1, 600)


def fed(scores, **settings):
    auditor = Auditor(**{"claim": CLAIM} | settings)
    auditor.update(*scores)
    return auditor


def summary(auditor):
    result = auditor.result()
    return result.violated, result.samples_used, result.samples_available, result.evidence


def assert_same(auditor, other):
    *counts, evidence = summary(other)
    assert summary(auditor) == (*counts, pytest.approx(evidence))


def through_a_file(auditor):
    file = io.BytesIO()
    torch.save(auditor.state_dict(), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@every_method
@pytest.mark.parametrize("saved_at", [0, 2, 55, 600])
def test_a_restored_auditor_goes_on_as_if_never_saved(method, saved_at, device):
    scores = torch.tensor(SCORES, device=device)
    restored = fed(scores[:, -70:], method=method)
    restored.load_state_dict(through_a_file(fed(scores[:, :saved_at], method=method)))
    restored.update(*scores[:, saved_at:])
    assert restored.violated
    assert_same(restored, fed(scores, method=method))


@pytest.mark.parametrize(
    "settings",
    [
        {"claim": None},
        {"claim": TableClaim([0, 0.3, 1], [1, 0.3, 0])},
        {"claim": AccountantClaim([(np.float64(1), 1, np.int64(1))])},
        {"method": Apt(classifier=Midpoint(), burn_in=np.int64(60)), "seed": np.int64(1)},
    ],
)
def test_any_settings_load_with_weights_only(settings):
    saved, restored = fed(SCORES, **settings), fed(([], []), **settings)
    restored.load_state_dict(through_a_file(saved))
    assert_same(restored, saved)


def test_a_state_of_format_1_still_opens():
    state = torch.load(Path(__file__).with_name("auditor_state_1.bin"), weights_only=True)
    auditor = Auditor(claim=CLAIM)
    auditor.load_state_dict(state)
    assert summary(auditor)[:3] == (True, 50, 60)
    assert auditor.result().method == Apt()
    assert auditor.state_dict()["settings"] == state["settings"]
    # Only the default gives way, and it is the default again for a state of today.
    with pytest.raises(InputError, match=r"method\.name was 'apt'"):
        Auditor(claim=CLAIM, method=Combined()).load_state_dict(state)
    auditor.load_state_dict(fed(SCORES).state_dict())
    assert auditor.result().method == Combined()


@pytest.mark.parametrize(("version", "stop"), [(1, 2631), (2, 2781)])
def test_a_stored_betting_audit_goes_on_to_the_verdict_of_its_release(version, stop):
    """Each file holds the first 400 of these pairs, and its release rejected at ``stop``."""
    pairs = np.random.default_rng(1).normal([[1], [0]], size=(2, 5000))
    file = Path(__file__).with_name(f"betting_state_{version}.bin")
    first, second = (Auditor(claim=GaussianDP(0.9)) for _ in range(2))
    first.load_state_dict(torch.load(file, weights_only=True))
    first.update(*pairs[:, 400:500])
    second.load_state_dict(through_a_file(first))
    assert second.update(*pairs[:, 500:])
    assert second.result().samples_used == stop


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"format_version": None}, "damaged"),
        ({"pairs": torch.zeros(3, 5)}, "damaged"),
        ({"pairs": torch.full((2, 5), torch.nan)}, "damaged"),
        (Auditor(claim=GaussianDP(1)).state_dict(), "claim.mu was 1.0 and is now 0.5"),
        (Auditor(claim=CLAIM, significance=0.01).state_dict(), "significance"),
        (Auditor(claim=CLAIM, method=Betting()).state_dict(), "method"),
    ],
)
def test_a_refused_state_leaves_the_auditor_as_it_was(change, message):
    auditor = fed(SCORES)
    with pytest.raises(InputError, match=message):
        auditor.load_state_dict(auditor.state_dict() | change)
    assert_same(auditor, fed(SCORES))


@both_methods
def test_a_failed_update_takes_no_pair(method):
    class Interrupted(Midpoint):
        armed = False

        def fit(self, in_scores, out_scores):
            if self.armed and in_scores.shape[1] > 70:
                raise KeyboardInterrupt
            return super().fit(in_scores, out_scores)

    method, scores = type(method)(classifier=Interrupted()), shifted(0.5, 200)
    auditor = fed(scores[:, :55], method=method)
    with pytest.raises(InputError, match="2 in-scores and 1 out-scores"):
        auditor.update([1, 2], [1])
    with pytest.raises(InputError, match="finite"):
        auditor.update(1, np.nan)
    Interrupted.armed = True
    with pytest.raises(KeyboardInterrupt):
        auditor.update(*scores[:, 55:])
    Interrupted.armed = False
    assert_same(auditor, fed(scores[:, :55], method=method))
    auditor.update(*scores[:, 55:])
    assert_same(auditor, fed(scores, method=method))


@both_methods
def test_updates_may_come_in_and_out_of_inference_mode(method):
    with torch.inference_mode():
        auditor = fed(torch.tensor(SCORES[:, :55]), method=method)
    auditor.update(*SCORES[:, 55:])
    assert_same(auditor, fed(SCORES, method=method))


@every_method
@pytest.mark.parametrize("pairs", [0, 1, 3, 5])
def test_few_pairs_show_nothing(method, pairs):
    result = fed(SCORES[:, :pairs], method=method).result()
    assert (result.violated, result.samples_used, result.warnings) == (False, pairs, ())
    assert result.mu_lower == result.epsilon_lower == result.epsilon_if_gaussian == 0
    assert len(result.bounds) == (4 if pairs else 0)
    assert not any(bound.value for bound in result.bounds)


@both_methods
def test_a_violation_stands_whatever_follows(method):
    auditor = fed(SCORES, method=method)
    before = auditor.result()
    assert auditor.update(*shifted(0, 2000))
    assert summary(auditor) == (True, before.samples_used, 2600, before.evidence)
    assert before.samples_available == 600
