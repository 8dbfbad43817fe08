"""What an adapter may offer to do for the checks, beyond showing them each step.

An adapter implements any of these protocols for its engine, and hands them over as `Abilities`. A
check names those that it needs. All values come back as NumPy arrays on the host, and no call may
leave a trace in the training.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.wealth import Array

Record: TypeAlias = object
"""Whatever the user's data set returns for an index. The checks only pass it on."""

State = dict[str, Array]
"""A model's saved values by name, each whole or as a bounded sample."""

History = list[tuple[float, float, int]]
"""The phases of a training, each as its σ, its sampling rate and its number of steps."""


class Records(Protocol):
    """A data set."""

    def __len__(self) -> int: ...

    def fetch(self, indices: Iterable[int], seed: int = 0) -> list[Record]:
        """The records at these ``indices``, with ``seed`` for their augmentation."""
        ...


class RowClipper(Protocol):
    """Clips made-up per-record gradients, or *rows*, with the engine's own clipping."""

    def clip_rows(
        self,
        positions: Sequence[Indices],
        amounts: Sequence[float],
        /,
        after: Sequence[float] = (),
    ) -> Array:
        """The clipped sum of some rows in units of C, as a linear sketch.

        Args:
            positions: for each tensor, the flat indices at which the rows are not 0.
            amounts: for each row, its value at all those positions, in units of C.
            after: the amounts of rows that are clipped first, as the step before.
        """
        ...

    def clip_spread_row(self, size: float) -> float:
        """The length that is left of a row of this ``size`` with very many tiny entries.

        Both are in units of C.
        """
        ...


class RowCount(NamedTuple):
    """A batch becomes ``each`` clipped rows for every record, and ``extra`` rows besides."""

    each: int = 1
    extra: int = 0


class RecordClipper(Protocol):
    """Takes records through the user's model, loss and clipping.

    Attributes:
        batch_size: the most records that a call may take; 2 at least.
        rows: how records become clipped gradients; None if unknown.
        can_scale_gradient: whether ``gain`` has an effect; None if there is no such means.
        is_adaptive: whether the clipping norm changes with the batch.
        is_coarse: whether a call has computed in less than float32's precision.
        is_on_accelerator: whether a call has computed on a device where a bad index is fatal.
    """

    batch_size: int
    rows: RowCount | None
    can_scale_gradient: bool | None
    is_adaptive: bool
    is_coarse: bool
    is_on_accelerator: bool

    @property
    def unit(self) -> float:
        """What `clipped_sum` has divided the engine's own values by."""
        ...

    def clipped_sum(
        self,
        records: Sequence[Record],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[Record] = (),
    ) -> Array:
        """The clipped sum in units of C, as a flat vector.

        Args:
            records: the batch.
            gain: a factor on the gradient at the model's output, as if on every record's loss.
            seed: for whatever randomness could not be held still.
            exact: otherwise a large model's sum comes as a short linear sketch.
            after: records that are clipped first, as the step before.
        """
        ...


class Accountant(Protocol):
    """The user's accountant.

    Attributes:
        is_slow: whether a question takes it so long that it should wait for the report.
    """

    is_slow: bool

    def history(self) -> History:
        """What it has recorded, or the start of a long schedule."""
        ...

    def epsilon(self, history: History, delta: float) -> float:
        """The ε that it states for this history."""
        ...


class Model(Protocol):
    """The model whose parameters are trained."""

    def outside_state(self) -> tuple[State, set[str]]:
        """What it saves beside the optimizer's parameters, and which of those have gradients."""
        ...

    def replay(self, rows: Sequence[int]) -> tuple[list[Array], State] | None:
        """Run the forward pass on these ``rows`` of a recent batch.

        Returns:
            The first row's outputs, each [1, ...], and the saved values that the pass changed.
            None if the batch has too few rows.
        """
        ...


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """None stands for what this adapter cannot do, or cannot do now.

    Attributes:
        state_after: gives the model's saved values that the user's probe changes on some records.
        clip_pieces: as `RowClipper.clip_rows`, but each row is a physical batch of its own.
    """

    dataset: Records | None = None
    row_clipper: RowClipper | None = None
    record_clipper: RecordClipper | None = None
    accountant: Accountant | None = None
    model: Model | None = None
    state_after: Callable[[Sequence[Record]], State] | None = None
    clip_pieces: Callable[[Sequence[Indices], Sequence[float]], Array] | None = None
