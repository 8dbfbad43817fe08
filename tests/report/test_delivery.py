"""A result survives a broken terminal, a full disk, other people's files and later audits."""

import dataclasses
import errno
import io
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.report import figures, page
from fdp_torch.report.files import deliver
from tests.commands import report

NOISE = np.random.default_rng(0).normal(size=(2, 120))
NAMES = ["curve.png", "report.html", "report.json", "report.txt"]


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(figures, "render", lambda _, document, kind: document["verdict"].encode())


@pytest.fixture(scope="module")
def passed():
    return fdp.audit(NOISE[0] + 2, NOISE[1], claim=fdp.GaussianDP(3), method=fdp.Betting())


@pytest.fixture(scope="module")
def violated():
    return fdp.audit(NOISE[0] + 2, NOISE[1], claim=fdp.GaussianDP(0.2), method=fdp.Betting())


def contents(folder):
    paths = [path for path in folder.iterdir() if path.is_file() and path.suffix != ".lock"]
    return {path.name: path.read_bytes() for path in paths}


def fail_once(monkeypatch, function, call, error):
    real = getattr(os, function)
    calls = iter(range(1000))

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return real(*arguments)

    monkeypatch.setattr(os, function, failing)


# Four files are written, four are moved away and four are moved in.
@pytest.mark.parametrize("call", range(12))
def test_a_failure_at_any_point_leaves_the_earlier_report_and_prints_the_verdict(
    call, passed, violated, tmp_path, monkeypatch, capsys
):
    fdp.write_report(passed, tmp_path)
    before = contents(tmp_path)
    fail_once(monkeypatch, "replace", call, OSError(errno.ENOSPC, "No space left on device"))
    delivery = deliver(violated, tmp_path)
    printed = capsys.readouterr()
    assert "Violation found" in printed.out
    assert "The full report" not in printed.out
    assert "No space left on device" in printed.err
    assert "staging" not in printed.err
    assert (delivery.status, delivery.folder) == (3, None)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("call", [1, 6, 11])
def test_an_interrupt_leaves_the_earlier_report(call, passed, violated, tmp_path, monkeypatch):
    fdp.write_report(passed, tmp_path)
    before = contents(tmp_path)
    fail_once(monkeypatch, "replace", call, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        fdp.write_report(violated, tmp_path)
    assert contents(tmp_path) == before


def test_a_pass_that_was_not_saved_is_no_success(passed, tmp_path, monkeypatch):
    assert deliver(passed, None).status == deliver(passed, tmp_path).status == 0
    monkeypatch.setattr(page, "as_html", None)
    delivery = deliver(passed, tmp_path)
    assert delivery.status == 2
    assert "TypeError" in delivery.failure


def test_earlier_reports_are_kept_whole_and_a_repeat_adds_none(passed, violated, tmp_path):
    written = []
    for result in violated, passed, passed, violated:
        fdp.write_report(result, tmp_path)
        written.append(contents(tmp_path))
    kept = [contents(folder) for folder in sorted((tmp_path / "earlier_results").iterdir())]
    assert kept == written[:2]
    assert sorted(written[0]) == NAMES
    assert report(tmp_path)["verdict"] == "violation"


def test_a_released_runs_scores_leave_with_its_report(violated, tmp_path):
    example = Path(__file__).parents[1] / "formats" / "format_1" / "finished"
    shutil.copytree(example, tmp_path, dirs_exist_ok=True)
    fdp.write_report(violated, tmp_path)
    assert sorted(contents(tmp_path)) == NAMES
    assert contents(tmp_path / "earlier_results" / "1") == contents(example)


@pytest.mark.parametrize("name", NAMES)
def test_a_users_file_stays_where_it_is(name, passed, violated, tmp_path, capsys, caplog):
    (tmp_path / name).write_text('{"verdict": "mine"}')
    fdp.write_report(passed, tmp_path)
    folder = deliver(violated, tmp_path).folder
    assert contents(tmp_path) == {name: b'{"verdict": "mine"}'}
    assert sorted(contents(folder)) == NAMES
    assert report(folder)["verdict"] == "violation"
    assert str(folder) in caplog.text
    assert str(folder / "report.html") in capsys.readouterr().out


def test_an_earlier_verdict_does_not_stay_in_place_of_one_that_went_aside(
    passed, violated, tmp_path
):
    fdp.write_report(passed, tmp_path)
    (tmp_path / "report.txt").write_text("mine")
    fdp.write_report(violated, tmp_path)
    assert contents(tmp_path) == {"report.txt": b"mine"}
    assert report(tmp_path / "fdp_results")["verdict"] == "violation"
    assert report(tmp_path / "earlier_results" / "1")["verdict"] == "no_violation"


def test_a_users_scores_are_not_taken_for_an_earlier_reports(passed, violated, tmp_path):
    np.savez(tmp_path / "scores.npz", in_scores=NOISE[0], out_scores=NOISE[1])
    for result in passed, violated:
        assert deliver(result, tmp_path).folder == tmp_path
        assert (tmp_path / "scores.npz").exists()


def test_in_a_folder_of_our_own_a_damaged_file_is_written_again(passed, tmp_path):
    (tmp_path / "report.json").write_bytes(bytes(100))
    assert deliver(passed, tmp_path, owns_folder=True).folder == tmp_path
    assert report(tmp_path)["verdict"] == "no_violation"


def test_writers_at_the_same_time_each_leave_a_whole_report(passed, tmp_path):
    def write(rank):
        fdp.write_report(dataclasses.replace(passed, notes=(f"rank {rank}",)), tmp_path)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, range(3)))
    folders = [tmp_path, *(tmp_path / "earlier_results").iterdir()]
    notes = [report(folder)["notes"][0] for folder in folders]
    assert sorted(notes) == ["rank 0", "rank 1", "rank 2"]
    for folder, note in zip(folders, notes, strict=True):
        assert note in (folder / "report.txt").read_text("utf-8")


def test_a_closed_stream_costs_no_file(violated, tmp_path):
    stream = io.StringIO()
    stream.close()
    assert deliver(violated, tmp_path, stream=stream).status == 3
    assert sorted(contents(tmp_path)) == NAMES


@pytest.mark.parametrize(
    ("encoding", "begins"),
    [
        ("cp1252", "Promised: epsilon = "),
        ("ascii", "Promised: epsilon = "),
        ("utf-8", "Promised: ε"),
    ],
)
def test_symbols_are_spelled_out_only_where_they_must_be(encoding, begins, violated, tmp_path):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    deliver(violated, tmp_path / "結果", stream=stream)
    assert stream.buffer.getvalue().decode(encoding).startswith(begins)


def test_a_closed_pipe_does_not_change_the_exit_status():
    reader, writer = os.pipe()
    os.close(reader)
    code = "from fdp_torch.runtime.console import show; show('one'); show('two'); exit(3)"
    command = [sys.executable, "-E", "-c", code]
    ended = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (3, b"")
