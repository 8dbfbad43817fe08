"""The figure of the audited μ against the step."""

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.canaries.mu_over_steps import central_mu_lower
from fdp_torch.report.document import describe
from fdp_torch.report.figures import accounted_mu, drawings
from fdp_torch.sequential.planning import TrainingScores
from tests.sequential.test_planning import trained
from tests.sequential.trials import within_level


@pytest.mark.parametrize("row", [(1.0, 1.0, 1), (0.4, 0.2, 3)], ids=["normal", "skewed"])
def test_the_bound_seldom_passes_the_accountants_mu_and_comes_near_it(row):
    truth = fdp.AccountantClaim([row]).central_mu
    sides = TrainingScores(*row).draw((200, 1000), torch.Generator().manual_seed(0))
    found = np.array([central_mu_lower(*pair, seed=0) for pair in zip(*sides, strict=True)])
    assert within_level(found > truth, 0.05)
    assert np.median(found) > truth - 0.25


def test_the_figure_follows_a_run():
    document = describe(trained(3.0, 1.0, 16, canaries=2000).report())
    assert "μ over steps" in [title for title, _, _ in drawings(document)]
    steps, allowed = accounted_mu(document)
    assert allowed == pytest.approx(np.sqrt(steps) / 3, rel=0.01)
    rows = [row for row in document["run"]["timeline"] if "mu_lower" in row]
    assert [row["step"] for row in rows] == [*range(1, 9), 10, 12, 14, 16]
    assert all(-0.1 < row["step"] ** 0.5 / 3 - row["mu_lower"] < 0.35 for row in rows)


def test_the_accountants_line_follows_a_schedule():
    steps, allowed = accounted_mu({"run": {"accounted": [[10.0, 1.0, 50], [5.0, 1.0, 50]]}})
    variances = np.r_[[0.01] * 50, [0.04] * 50].cumsum()
    assert allowed == pytest.approx(np.sqrt(variances[np.array(steps) - 1]), rel=0.01)
