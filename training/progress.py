"""Showing a run as it goes: a bar on a terminal, lines in a log, and TensorBoard scalars."""

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show
from fdp_torch.runtime.rounding import round_down, round_up
from fdp_torch.storage.atomic import cannot_write

from .standing import Standing

_SECONDS_BETWEEN_LINES = 30
# A narrow terminal cuts the end, so the bar itself comes last.
_BAR = "{n}/{total} [{elapsed}<{remaining}]{postfix} |{bar}|"


class _Stderr:
    """Stands for stderr, so that a closed pipe or a full disk costs only the bar."""

    def write(self, text: str) -> None:
        try:
            print(text, end="", file=sys.stderr, flush=True)
        except (OSError, ValueError):
            # This drops what is stuck in the buffer.
            show("", sys.stderr)

    def flush(self) -> None:
        """Every write is flushed."""

    def __getattr__(self, name: str) -> object:
        return getattr(sys.stderr, name)


def _in_words(standing: Standing, loss: float) -> str:
    # A narrow terminal cuts the end, so the verdict comes early.
    parts = [f"ε {round_up(standing.epsilon)} spent", standing.verdict, f"loss {loss:.2f}"]
    if (bound := standing.bound) is not None:
        parts.append(f"ε ≥ {round_down(bound.epsilon)} as DP-SGD (95%) at step {bound.step}")
    return ", ".join(parts)


class Progress:
    """Shows steps ``start`` to ``steps``. With a ``board`` folder it writes scalars there too."""

    def __init__(self, start: int, steps: int, *, shown: bool, board: Path | None) -> None:
        self._writer = None
        if board is not None and shown:
            try:
                from torch.utils.tensorboard import SummaryWriter
            except ImportError:
                raise InputError(
                    "tensorboard=true needs TensorBoard: pip install tensorboard"
                ) from None
            # For the owner alone, since the loss is not noised.
            board.mkdir(mode=0o700, exist_ok=True)
            # A resumed run repeats the steps since its checkpoint.
            self._writer = SummaryWriter(str(board), purge_step=start + 1)
        self._is_log = shown and not (sys.stderr and sys.stderr.isatty())
        self._is_shown = shown
        self._start = start
        self._steps = steps
        self._began = time.monotonic()
        self._next_line_at = self._began
        self._told: set[str] = set()
        self._bar = tqdm(
            total=steps,
            initial=start,
            disable=self._is_log or not shown,
            mininterval=1,
            file=_Stderr(),
            dynamic_ncols=True,
            bar_format=_BAR,
        )

    def advance(self, standing: Standing, loss: float) -> None:
        """Show the step that was just taken."""
        if not self._is_shown:
            return
        step = standing.step
        scalars = {
            "train/loss": loss,
            "privacy/epsilon": standing.epsilon,
            "audit/findings": len(standing.findings),
        }
        has_news = self._tell_findings(standing)
        if standing.bound is not None and standing.bound.step == step:
            scalars["audit/epsilon"] = standing.bound.epsilon
            scalars["audit/mu_lower"] = standing.bound.mu
            has_news = True
        self.record(step, scalars)
        words = _in_words(standing, loss)
        self._bar.set_postfix_str(words, refresh=False)
        self._bar.update()
        now = time.monotonic()
        if self._is_log and (has_news or now >= self._next_line_at or step == self._steps):
            left = (now - self._began) * (self._steps - step) / (step - self._start)
            show(
                f"Step {step}/{self._steps}, {tqdm.format_interval(left)} left: {words}", sys.stderr
            )
            self._next_line_at = now + _SECONDS_BETWEEN_LINES

    def _tell_findings(self, standing: Standing) -> bool:
        """Give each new finding a line of its own, and return whether there was one."""
        new = [text for text in standing.findings if text not in self._told]
        for text in new:
            self._bar.clear()
            show(f"{text.removesuffix('.')}.", sys.stderr)
            with self._writing():
                if self._writer is not None:
                    self._writer.add_text("audit/finding", text, standing.step)
        self._told.update(new)
        return bool(new)

    def record(self, step: int, scalars: dict[str, float]) -> None:
        if self._writer is None:
            return
        with self._writing():
            for name, value in scalars.items():
                self._writer.add_scalar(name, value, step)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """A full disk costs only TensorBoard's further steps."""
        try:
            yield
        except OSError as error:
            assert self._writer is not None
            show(str(cannot_write(Path(self._writer.log_dir), error)), sys.stderr)
            self._writer = None

    def end_bar(self) -> None:
        self._bar.close()

    def close(self) -> None:
        self.end_bar()
        if self._writer is not None:
            # The exit status is the verdict's.
            with contextlib.suppress(OSError):
                self._writer.close()
