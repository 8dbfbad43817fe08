"""The progress bar, and TensorBoard scalars."""

from pathlib import Path

from tqdm import tqdm

from fdp_torch.errors import InputError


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
            # A resumed run repeats the steps since its checkpoint.
            self._writer = SummaryWriter(str(board), purge_step=start + 1)
        self._bar = tqdm(total=steps, initial=start, unit="step", disable=not shown, mininterval=1)

    def advance(self, step: int, loss: float, audit: str, findings: int) -> None:
        self._bar.set_postfix_str(f"loss {loss:.2f}, audit: {audit}", refresh=False)
        self._bar.update()
        self.record(step, {"train/loss": loss, "audit/findings": findings})

    def record(self, step: int, scalars: dict[str, float]) -> None:
        if self._writer is not None:
            for name, value in scalars.items():
                self._writer.add_scalar(name, value, step)

    def end_bar(self) -> None:
        self._bar.close()

    def close(self) -> None:
        self.end_bar()
        if self._writer is not None:
            self._writer.close()
