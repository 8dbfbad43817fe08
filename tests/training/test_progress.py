"""What a run tells before and while it trains, and what its folder tells of it."""

import io
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.errors import InputError
from fdp_torch.outside.unfinished_run import scores_so_far
from fdp_torch.runtime.rounding import round_up
from fdp_torch.storage.run_scores import read_run_scores
from fdp_torch.storage.run_state import read_run_state
from fdp_torch.training import standing
from fdp_torch.training.budget import Budget
from fdp_torch.training.progress import Progress
from fdp_torch.training.trainer import Trainer
from tests.commands import TINY, files, interrupted, outcome, report, train
from tests.formats.make_examples import EXAMPLES
from tests.formats.make_examples import RUN as RELEASED_RUN
from tests.training.test_run import configured

# ε is 0.99 after two of these steps, 1.10 after three, and 1.39 after six.
COSTLY = "training.batch_size=180 claim.epsilon=1.05"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def budget(claim=None, sigma=1.5, rate=1 / 8, steps=300):
    return Budget(sigma=sigma, rate=rate, steps=steps, claim=claim, delta=1e-5)


def exact(step, sigma=1.5, rate=1 / 8):
    return fdp.AccountantClaim([(sigma, rate, step)]).epsilon_at(1e-5)


def is_run_of(directory, line):
    typed = {word.partition("=")[0] for word in line.split()}
    return read_run_state(Path(directory)).is_run_of(configured(line), typed)


@pytest.mark.parametrize(("sigma", "rate"), [(1.5, 1 / 8), (0.7, 0.004), (4, 1)])
def test_the_epsilon_shown_is_the_accountants(sigma, rate):
    plan = budget(sigma=sigma, rate=rate)
    for step in 3, 45, 190:
        assert plan.spent(step) == pytest.approx(exact(step, sigma, rate), rel=0.01)
    assert plan.spent(300) == exact(300, sigma, rate)
    assert budget(sigma=0).spent(3) == math.inf


def test_only_a_plan_that_breaks_its_claim_is_overspent():
    step = budget(fdp.ApproxDP(4, 1e-5)).overspent_at
    assert 4 < exact(step) < 4.1
    assert budget(fdp.ApproxDP(4, 0)).overspent_at == 1
    assert budget(fdp.ApproxDP(exact(300), 1e-5)).overspent_at is None
    # The paper's claim holds by the central limit, which the monitor allows.
    assert budget(fdp.GaussianDP(1.4), 3, 1 / 12, 2400).overspent_at is None


def test_a_plan_that_cannot_keep_its_claim_says_so_and_stops():
    printed = train(COSTLY, status=3)
    assert 0 < printed.index("cannot keep its claim: step 3 of 6") < printed.index("Step 1/6")
    found = report("run")
    assert [(each["check"], each["step"]) for each in found["findings"]] == [("promise", 3)]
    assert found["details"]["steps"] == 3
    before = files("run")
    train(COSTLY, status=3)
    assert files("run") == before


def test_an_overspent_run_that_is_to_go_on_shows_it_and_takes_no_further_look():
    printed = train(f"{COSTLY} audit.stop_on_violation=false", status=3)
    assert "OVER BUDGET since step 3" in printed
    assert [look["step"] for look in report("run")["run"]["looks"]] == [6]


def test_a_run_opens_with_its_plan_and_logs_plain_lines():
    printed = train("training.batch_size=180 claim.epsilon=1.4")
    opening = printed[: printed.index("Step 1/6")]
    for fact in (
        "Device: cpu",
        "1,360 parameters",
        "σ = 1.5",
        "rate of 0.125",
        f"ε = {round_up(exact(6))}",
    ):
        assert fact in opening
    assert "cannot keep" not in printed
    assert f"Step 6/6, 00:00 left: ε {round_up(exact(6))} spent" in printed
    assert "\r" not in printed
    assert report("run")["details"]["device"] == "cpu"


def test_the_bound_and_a_findings_cause_reach_the_log_and_tensorboard(monkeypatch):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    line = "fault=noise_50 audit.stop_on_violation=false training.batch_size=720 tensorboard=true"
    train(line, status=3, into="plain")
    monkeypatch.setattr(standing, "_FIRST_BOUND_AT", 4)
    printed = train(line, status=3)
    assert printed.count("Violation at step 1: noise is 0.") == 1
    assert "VIOLATION at step 1 (noise_scale)" in printed
    assert "as DP-SGD (95%) at step 4" in printed
    board = events.EventAccumulator("run/tensorboard").Reload()
    assert [event.step for event in board.Scalars("privacy/epsilon")] == [1, 2, 3, 4, 5, 6]
    bound = board.Scalars("audit/epsilon")[0]
    assert bound.step == 4
    assert 0 < bound.value < exact(4, 0.75, 1 / 2)
    assert (
        b"noise is 0." in board.Tensors("audit/finding/text_summary")[0].tensor_proto.string_val[0]
    )
    assert outcome("run") == outcome("plain")


def test_a_terminal_gets_a_bar_in_place_of_lines(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    progress = Progress(0, 9, shown=True, board=None)
    bound = standing.Bound(1, 0.5, 0.2)
    progress.advance(
        standing.Standing(step=1, epsilon=2, bound=bound, verdict="ok", findings=()), 3
    )
    progress.close()
    assert "ε 2 spent, ok, loss 3.00, ε ≥ 0.5 as DP-SGD (95%) at step 1" in terminal.getvalue()
    assert "left" not in terminal.getvalue()


def test_a_run_out_of_memory_has_failed_and_goes_on_with_other_speed_options(monkeypatch):
    draw = Trainer.draw_batch
    assert read_run_state(Path("run")) is None
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "draw_batch", lambda t: np.empty(2**57) if t.step == 2 else draw(t))
        train("training.flip=true checkpoint_seconds=0", status=2)
    state = read_run_state(Path("run"))
    assert (state.state, state.step, state.steps) == ("failed", 2, 6)
    assert "out of memory" in state.cause
    line = "training.flip=true training.physical_batch_size=4 training.fast=false"
    line += " training.tf32=true training.autotune=true training.compile=false"
    assert is_run_of("run", f"{TINY} {line}")
    for other in "seed=1", "training.bfloat16=true", "data=cifar10", "optimizer._target_=a.b":
        assert not is_run_of("run", f"{TINY} {line} {other}")
    assert "after step 2" in train(line)
    state = read_run_state(Path("run"))
    assert (state.state, state.step, state.cause) == ("finished", 6, None)
    assert state.overrides["training.flip"] == "true"
    assert "training.fast" not in state.overrides


def test_an_unfinished_run_gives_its_scores_so_far():
    interrupted("")
    state = read_run_state(Path("run"))
    assert (state.state, state.step) == ("unfinished", 3)
    assert state.epsilon == pytest.approx(exact(3, rate=1 / 72), rel=0.01)
    assert scores_so_far(Path("run")).about["claim"]["history"] == [[1.5, 1 / 72, 3]]
    train("fault=noise_50 claim.mu=2", status=3, into="stopped")
    assert "noise is 0.5" in read_run_state(Path("stopped")).finding
    final, so_far = read_run_scores(Path("stopped")), scores_so_far(Path("stopped"))
    assert np.array_equal(final.in_scores, so_far.in_scores)
    assert np.array_equal(final.out_scores, so_far.out_scores)
    assert so_far.about["claim"] == {"kind": "gdp", "mu": 2}
    for key in "history", "findings", "score":
        assert final.about[key] == so_far.about[key]
    Path("run/checkpoint.pt").write_bytes(b"damaged")
    with pytest.raises(InputError, match="no intact checkpoint"):
        scores_so_far(Path("run"))


def test_the_folders_of_the_first_release_are_read():
    shutil.copytree(EXAMPLES / "interrupted", "run")
    assert read_run_state(Path("run")).state == "unfinished"
    assert scores_so_far(Path("run")).about["step"] == 3
    shutil.copy(EXAMPLES / "finished" / "report.json", "run")
    state = read_run_state(Path("run"))
    assert (state.state, state.step, state.overrides["model.base"]) == ("finished", 6, "2")
    line = f"{TINY} {RELEASED_RUN}"
    assert is_run_of("run", f"{line} training.physical_batch_size=3")
    assert not is_run_of("run", f"{line} data=cifar10")
    assert not is_run_of("run", f"{line} privacy.target_epsilon=1")


@pytest.mark.parametrize("content", ["", "[]", json.dumps({"format_version": 1, "settings": 3})])
def test_damaged_files_leave_a_run_unfinished(content):
    for name in "run.json", "status.json", "report.json":
        Path(name).write_text(content)
    state = read_run_state(Path())
    assert (state.state, state.steps, state.overrides) == ("unfinished", None, {})
    assert not is_run_of(".", "")
