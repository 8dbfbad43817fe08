import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.storage.run_scores import read_run_scores
from tests.commands import audit, report, train
from tests.formats import make_planted_examples as planted_examples
from tests.formats.make_examples import EXAMPLES, NEWEST, RUN

FINISHED, INTERRUPTED = EXAMPLES / "finished", EXAMPLES / "interrupted"


@pytest.mark.parametrize("examples", [EXAMPLES, NEWEST], ids=lambda folder: folder.name)
def test_the_stored_checkpoint_resumes_to_the_stored_result(examples, tmp_path):
    shutil.copytree(examples / "interrupted", tmp_path, dirs_exist_ok=True)
    stored = report(examples / "finished")
    assert "after step 3" in train(
        stored["command"].removeprefix("fdp-train "), into=tmp_path, base=""
    )
    found = report(tmp_path)
    assert found["method"] == stored["method"]
    assert (" method.name=apt" in found["command"]) == (examples == EXAMPLES)
    assert found.keys() >= stored.keys()
    assert found["run"].keys() >= stored["run"].keys()
    assert (found["verdict"], found["run"]["looks"]) == (stored["verdict"], stored["run"]["looks"])
    # Another processor rounds in another way.
    expected = read_run_scores(examples / "finished").in_scores
    assert read_run_scores(tmp_path).in_scores == pytest.approx(expected, abs=1e-3)
    assert fdp.read_step_scores(tmp_path / "step_scores.bin").step.tolist() == [1, 2, 3, 4, 5, 6]


def test_the_stored_run_refuses_the_new_default_by_name(tmp_path):
    shutil.copytree(INTERRUPTED, tmp_path, dirs_exist_ok=True)
    printed = train(f"{RUN} method=combined", status=2, into=tmp_path)
    assert "method.name was 'apt' and is now 'combined'" in printed


def test_the_stored_scores_can_be_audited(tmp_path):
    audit(shlex.quote(f"run={FINISHED}"), into=tmp_path)
    found, stored = report(tmp_path), report(FINISHED)
    assert found["claim"]["history"] == stored["run"]["accounted"] == [[1.5, 0.25, 6]]
    assert found["claim_source"] == "accounted"
    # The accuracy is cross-fitted, and a new audit takes the current shuffle for that.
    del stored["attack"]["best_accuracy"]
    assert found["scores"] == stored["scores"]
    assert {key: found["attack"][key] for key in stored["attack"]} == stored["attack"]


def test_the_stored_weights_can_be_audited(tmp_path):
    run = shlex.quote(f"run={NEWEST / 'finished'}")
    # Six steps leave too little in the weights for a verdict.
    audit(f"{run} sees=weights", status=2, into=tmp_path)
    assert report(tmp_path)["scores"] == report(NEWEST / "finished")["scores"]


def test_the_stored_steps_are_laid_out_as_documented():
    header, _, rest = (INTERRUPTED / "step_scores.bin").read_bytes().partition(b"\n")
    steps = fdp.read_step_scores(INTERRUPTED / "step_scores.bin")
    assert header == b'{"format_version": 1, "canaries": 300}'
    assert rest[:300] == steps.member.tobytes()
    rows = np.frombuffer(rest[300:], "<i8, (300,)<f4, (300,)<f4, (300,)?")
    for field, name in enumerate(("step", "released", "residual", "took_part")):
        assert np.array_equal(rows[f"f{field}"], getattr(steps, name))
    assert steps.step.tolist() == [1, 2, 3]
    assert steps.residual[~steps.took_part].std() == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize("name", planted_examples.CASES)
@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_canaries_give_the_scores_that_they_gave(version, name):
    folder, (records, _, trained) = planted_examples.folder(version), planted_examples.case(name)
    planted = fdp.Planted.load(folder / f"{name}.npz", records)
    with np.load(folder / f"{name}_then.npz") as then:
        assert planted.scores(trained).numpy() == pytest.approx(then["scores"], abs=1e-3)
        assert planted.labels.tolist() == then["labels"].tolist()
        assert planted.dataset[-1][0].tolist() == then["last_input"].tolist()
        assert planted.dataset[-1][1].tolist() == then["last_label"].tolist()
    assert len(planted.audit(trained).views) == min(version, 2)
    assert (planted.forecast().records is None) == (version == 1)


@pytest.mark.parametrize("kind", planted_examples.EXISTING)
def test_stored_indices_give_the_canaries_and_the_scores_that_they_gave(kind):
    folder = planted_examples.folder(3)
    records, _, trained = planted_examples.case("features", count=250)
    own = planted_examples.own_canaries() if kind == "own" else None
    planted = fdp.Planted.load(folder / f"{kind}.npz", records, canaries=own)
    with np.load(folder / f"{kind}_then.npz") as then:
        assert planted.scores(trained).numpy() == pytest.approx(then["scores"], abs=1e-3)
        assert planted.labels.tolist() == then["labels"].tolist()
        assert planted.dataset[-1][0].tolist() == then["last_input"].tolist()


def test_a_seed_still_gives_a_classifier_the_canaries_that_it_gave():
    records = planted_examples.case("features")[0]
    stored = fdp.Planted.load(planted_examples.folder(1) / "features.npz")
    planted = fdp.plant(records, canaries=200)
    for name in "inputs", "labels", "member":
        assert getattr(planted, name).tolist() == getattr(stored, name).tolist()


def test_every_key_of_the_report_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "formats.md").read_text("utf-8")
    stored = report(NEWEST / "finished")
    assert {*stored, *stored["run"], *stored["evidence"]} <= set(re.findall(r"`(\w+)`", manual))
