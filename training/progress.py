"""The progress bar, and TensorBoard scalars."""

import contextlib
import sys
from pathlib import Path

from tqdm import tqdm

from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show
from fdp_torch.storage.atomic import cannot_write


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
        self._bar = tqdm(
            total=steps,
            initial=start,
            unit="step",
            disable=not shown,
            mininterval=1,
            file=_Stderr(),
            dynamic_ncols=True,
        )

    def advance(self, step: int, loss: float, audit: str, findings: int) -> None:
        self._bar.set_postfix_str(f"loss {loss:.2f}, audit: {audit}", refresh=False)
        self._bar.update()
        self.record(step, {"train/loss": loss, "audit/findings": findings})

    def record(self, step: int, scalars: dict[str, float]) -> None:
        if self._writer is None:
            return
        try:
            for name, value in scalars.items():
                self._writer.add_scalar(name, value, step)
        except OSError as error:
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
