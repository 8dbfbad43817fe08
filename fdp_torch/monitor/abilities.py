"""What an adapter may offer to do for the checks. None of it may leave a trace in the training."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.wealth import Array

State = dict[str, Array]
"""A model's saved values by name, each whole or as a bounded sample."""


class Records(Protocol):
    """A data set."""

    def __len__(self) -> int: ...

    def fetch(self, indices: Iterable[int], seed: int = 0) -> list[Any]:
        """These records, with ``seed`` for their augmentation."""
        ...


class RowClipper(Protocol):
    """Clips made-up gradients with the engine's own clipping."""

    def clip_rows(
        self, spots: Sequence[Indices], amounts: Sequence[float], after: Sequence[float] = ()
    ) -> Array:
        """The clipped sum in units of C, as a linear sketch, of one record an amount.

        A record's gradient holds its amount, in units of C, at these ``spots`` of every tensor.
        The records ``after`` are clipped first, as the step before.
        """
        ...

    def clip_spread_row(self, size: float) -> float:
        """The length, in units of C, that is left of a gradient with very many tiny entries."""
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
        records: Sequence[Any],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[Any] = (),
    ) -> Array:
        """The clipped sum in units of C, as a flat vector.

        Args:
            gain: a factor on the gradient at the model's output.
            seed: for whatever randomness could not be held still.
            exact: otherwise a large model's sum comes as a short linear sketch.
            after: records that are clipped first, as the step before.
        """
        ...


class Accountant(Protocol):
    """``is_slow`` says that a question takes it so long that it should wait for the report."""

    is_slow: bool

    def history(self) -> list[tuple[float, float, int]]:
        """The (σ, rate, steps) that it has recorded, or the start of a long schedule."""
        ...

    def epsilon(self, history: list[tuple[float, float, int]], delta: float) -> float:
        """The ε that it states for this history."""
        ...


class Model(Protocol):
    """The model whose parameters are trained."""

    def outside_state(self) -> tuple[State, set[str]]:
        """What it saves beside the optimizer's parameters, and which of those have gradients."""
        ...

    def replay(self, rows: Sequence[int]) -> tuple[list[Array], State] | None:
        """Run the forward pass on these rows of a recent batch; None if it has too few.

        Gives the first row's outputs, each [1, ...], and the saved values that the pass changed.
        """
        ...


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """None stands for what this adapter cannot do, or cannot do now.

    Attributes:
        state_after: the model's saved values that the user's probe changes on some records.
    """

    dataset: Records | None = None
    row_clipper: RowClipper | None = None
    record_clipper: RecordClipper | None = None
    accountant: Accountant | None = None
    model: Model | None = None
    state_after: Callable[[Sequence[Any]], State] | None = None
