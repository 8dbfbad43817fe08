import io
import sys

import pytest

from fdp_torch.watch import progress


def shown(monkeypatch, *, is_terminal):
    """What two runs print, of which the second is asked about once a second for 25 seconds."""
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    now = 0
    monkeypatch.setattr(progress.time, "monotonic", lambda: now)
    display = progress.Progress()
    display.next_run("on the same data")
    display.next_run("to probe the loop")
    for now in range(1, 26):
        display.update(batches=3 * now)
    display.clear()
    return stream.getvalue()


def test_a_log_gets_a_plain_line_for_each_run_and_for_every_ten_seconds(monkeypatch):
    assert shown(monkeypatch, is_terminal=False).splitlines() == [
        "fdp-watch: further run 1, on the same data (0 s).",
        "fdp-watch: further run 2, to probe the loop (0 s).",
        "fdp-watch: further run 2, to probe the loop, at batch 30 (10 s).",
        "fdp-watch: further run 2, to probe the loop, at batch 60 (20 s).",
    ]


@pytest.mark.parametrize("columns", [100, 30])
def test_a_terminal_gets_one_bar_that_fits_and_is_taken_away(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    text = shown(monkeypatch, is_terminal=True)
    *_, last, cleared = text.replace("\x1b[K", "").split("\r")
    whole = "fdp-watch: |####        | 00:25 further run 2, to probe the loop, at batch 75"
    assert (last, cleared) == (whole[: columns - 1], "")
    assert "\n" not in text
