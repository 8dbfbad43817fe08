"""fdp-watch beside a script: its imports, its signals, and what is in the output folder."""

import json
import os
import signal
import subprocess
import sys

import pytest

from tests.watch.commands import awaited, ending, start, watch, write_script

ONCE = "--no-further-runs"


def command(folder, *arguments, **options):
    line = [sys.executable, "-m", "fdp_torch.cli.watch", *arguments]
    return subprocess.run(line, cwd=folder, **options).returncode


def report_in(folder):
    return json.loads((folder / "report.json").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize(
    "first", ["from opacus.accountants import RDPAccountant", "from fdp_torch import attach"]
)
def test_a_script_is_watched_whatever_it_imports_first(first, tmp_path):
    write_script(tmp_path, "train(*private())")
    script = tmp_path / "train.py"
    script.write_text(f"{first}\n{script.read_text()}")
    assert command(tmp_path, ONCE, "train.py") == 0
    assert report_in(tmp_path / "privacy_audit")["run"]["steps"] == 8


def test_a_module_that_is_half_imported_is_patched_when_it_is_whole(tmp_path, monkeypatch):
    from fdp_torch.instrument.patches import Patches

    (tmp_path / "half.py").write_text("import builtins\nbuiltins.meanwhile()\nlast = 3")
    monkeypatch.syspath_prepend(tmp_path)
    seen = []
    with Patches() as patches:

        def meanwhile():
            patches.after_import("half", lambda module: seen.append(module.last))

        monkeypatch.setattr("builtins.meanwhile", meanwhile, raising=False)
        __import__("half")
    del sys.modules["half"]
    assert seen == [3]


WARNED = """
    import signal
    caught = []
    signal.signal({number}, lambda *_: caught.append(1))
    open("ready", "w").close()
    while "FDP_WATCH_FURTHER_RUN" in os.environ:
        time.sleep(0.01)
    train(*private())
    while not caught:
        time.sleep(0.01)
    print("caught", len(caught))
"""


@pytest.mark.parametrize(
    ("number", "options"),
    [(signal.SIGUSR1, [ONCE]), (signal.SIGUSR2, [ONCE]), (signal.SIGUSR1, [])],
    ids=["SIGUSR1", "SIGUSR2", "in a further run"],
)
def test_a_schedulers_warning_reaches_the_script_once_and_the_audit_goes_on(
    number, options, tmp_path
):
    write_script(tmp_path, WARNED.format(number=int(number)))
    process = start(tmp_path, *options, "train.py")
    awaited(tmp_path, "ready", process)
    os.kill(process.pid, number)
    status, report = ending(process, tmp_path)
    assert (status, report["run"]["steps"]) == (0, 8)
    assert "caught 1" in report["output"]
    assert ("a signal ended the further runs" in str(report["not_tested"])) == (not options)


@pytest.mark.slow
def test_the_output_folder_loses_nothing_even_if_the_verdict_cannot_be_printed(tmp_path):
    write_script(tmp_path, "train(*private(poisson_sampling=False))")
    (tmp_path / "broken.py").write_text("raise KeyError")
    (out := tmp_path / "out").mkdir()
    (out / "report.txt").write_text("the user's own")
    with open("/dev/full" if sys.platform == "linux" else os.devnull, "w") as full:
        assert command(tmp_path, ONCE, "--output-dir", "out", "train.py", stderr=full) == 3
    assert command(tmp_path, ONCE, "--output-dir", "out", "broken.py") == 2
    verdicts = {report_in(path.parent)["verdict"] for path in out.rglob("report.json")}
    assert verdicts == {"violation", "inconclusive"}
    assert (out / "report.txt").read_text() == "the user's own"


@pytest.mark.slow
def test_a_script_that_runs_out_of_our_reach_runs_once_and_the_report_says_why(tmp_path):
    (tmp_path / "train.py").write_text("open('log', 'a').write('ran')")
    elsewhere = ["env", "FDP_WATCH_FOLDER=/no/such/folder", sys.executable]
    assert command(tmp_path, *elsewhere, "train.py") == 2
    assert (tmp_path / "log").read_text() == "ran"
    assert "as on another node" in report_in(tmp_path / "privacy_audit")["summary"]


@pytest.mark.parametrize(
    ("seed", "options", "is_fixed"),
    [
        ("7", [ONCE], True),
        pytest.param("3**30", [], True, marks=pytest.mark.slow),
        pytest.param(
            "2**40 + int.from_bytes(os.urandom(5), 'big')", [], False, marks=pytest.mark.slow
        ),
    ],
)
def test_a_fixed_seed_is_a_condition_and_no_finding(seed, options, is_fixed, tmp_path):
    # One epoch has too few steps to test each record's rate.
    script = f"torch.manual_seed({seed}); made = private(); train(*made); train(*made)"
    status, report = watch(tmp_path, script, *options)
    assert (status, report["seeded_noise"]) == (0, is_fixed)
    # Without further runs, nothing tests whether records affect each other.
    assert report["as_run"]["basis"] == ("measured" if ONCE in options else "proved")


def test_the_canaries_follow_a_fresh_seed_that_the_report_records(tmp_path):
    from fdp_torch.cli.watch import _checked

    assert _checked([__file__]).seed != _checked([__file__]).seed
    _, report = watch(tmp_path, "train(*private())", ONCE, "--seed", "41")
    assert report["seed"] == 41
