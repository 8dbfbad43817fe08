"""Showing on stderr how far the further runs are, which repeat the user's program for the audit."""

import shutil
import sys
import time

from tqdm import tqdm

from fdp_torch.runtime.console import show
from fdp_torch.watch.child import say

# Two twin runs and a probe run are enough for a script in which they find nothing.
_USUAL_RUNS = 3
_SECONDS_BETWEEN_BARS = 0.2
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Shows how far the further runs are: by a bar on a terminal, and by plain lines elsewhere."""

    def __init__(self) -> None:
        self._is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._runs = 0
        self._title = "importing the script's libraries"
        self._began_at = time.monotonic()
        self._shown_at = self._began_at

    def next_run(self, purpose: str) -> None:
        self._runs += 1
        self._title = f"further run {self._runs}, {purpose}"
        self._show(self._title)

    def update(self, batches: int) -> None:
        """Call it often, with the backward passes that the current run has made."""
        pause = _SECONDS_BETWEEN_BARS if self._is_terminal else _SECONDS_BETWEEN_LINES
        if time.monotonic() - self._shown_at >= pause:
            self._show(f"{self._title}, at batch {batches:,}" if batches else self._title)

    def clear(self) -> None:
        """Take the bar away, so that something else can be printed."""
        if self._is_terminal:
            show("\r\x1b[K", sys.stderr, end="")

    def _show(self, state: str) -> None:
        self._shown_at = time.monotonic()
        seconds = self._shown_at - self._began_at
        if not self._is_terminal:
            say(f"{state} ({seconds:.0f} s).")
            return
        # Only the text is tqdm's. A bar object starts a thread, and then we could not fork.
        bar = tqdm.format_meter(
            n=max(self._runs - 1, 0),
            total=max(self._runs, _USUAL_RUNS),
            elapsed=seconds,
            prefix=state,
            ascii=True,
            bar_format="fdp-watch: |{bar:12}| {elapsed} {desc}",
        )
        width = shutil.get_terminal_size().columns - 1
        show(f"\r{bar[:width]}\x1b[K", sys.stderr, end="")
