"""The checks of what a model does beside its gradients: unnoised state, and mixed records.

One runs the forward pass again on a few rows of a real batch. The other watches the values that the
model saves beside the optimizer's parameters. They yield ``unnoised_state`` for a value that
follows the batch, ``no_noise`` for a parameter that is trained elsewhere, and a warning if one
record's output depends on the others.

The *probe* is the user's forward pass, loss and ``backward()``, run on batches of our choosing.
A *thorough* step is one of the few at which the costly checks run; see `record.is_thorough`.
"""

from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities, Model, State
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# Two batches of one size with the same first row. The later pairs are for very small batches.
_BATCHES = (([0, 1, 2], [0, 3, 4]), ([0, 1], [0, 2]), ([0, 1], [0, 0]))
_REPLAYS_EACH_SETUP = 2
# The probe is tried on two batches of two records.
_RECORDS_PROBED = 4

# Differences are shares of a value's length. State is the same if it differs by less than about
# eight float32 roundings.
_SAME_STATE = 1e-6
# An output depends on the other rows if it differs by more than this. Bfloat16 may round a row by
# its neighbours, by 0.4% a layer, while the statistics of three rows change it by its whole length.
_OTHER_OUTPUT = 0.05
# That counts only if the same batch repeats the output this closely, which randomness would not.
# Both are calibrated in test_an_output_that_follows_other_rows_is_told_from_rounding_and_chance.
_SAME_OUTPUT = 0.002


def _differ(first: Array, second: Array, tolerance: float) -> bool:
    """Whether their finite entries differ by more than this share of the ``first``'s length."""
    if first.shape != second.shape:
        return True
    distance = np.linalg.norm(np.nan_to_num(first - second, posinf=0, neginf=0))
    length = np.linalg.norm(np.nan_to_num(first, posinf=0, neginf=0))
    return bool(distance > tolerance * length)


def _following_the_batch(first: State, again: State, other: State) -> list[str]:
    """The values that come out the same for the same batch ``again``, and not for an ``other``."""

    def is_as_first(name: str, state: State) -> bool:
        if name not in first or name not in state:
            return (name in first) == (name in state)
        return not _differ(first[name], state[name], _SAME_STATE)

    names = first | other
    return [name for name in names if is_as_first(name, again) and not is_as_first(name, other)]


def _unnoised(names: list[str], step: int) -> Finding:
    subject = names[0]
    if len(names) > 1:
        subject += f" and {len(names) - 1} more"
    message = (
        f"the model's {subject} is set from the batch with no clipping or noise, and is saved with "
        "the weights"
    )
    return Finding("unnoised_state", step, message)


class ForwardPass(Check):
    """Runs the forward pass again with other records beside the first. It needs no probe."""

    name = "forward_pass"
    covers = ("unnoised_state",)
    needs = ("model", "has_not_diverged")
    probes = True
    _saved = ("_replays", "_setup")

    def __init__(self, run: Run) -> None:
        self._replays = 0
        self._setup = 1

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        model = abilities.model
        assert model is not None
        if record.setup != self._setup:
            self._replays = 0
            self._setup = record.setup
        if self._replays >= _REPLAYS_EACH_SETUP or not record.is_thorough:
            return
        for rows, other_rows in _BATCHES:
            other = model.replay(other_rows)
            if other is not None:
                self._replays += 1
                yield from _compare_replays(model, rows, other, record.step)
                return


def _compare_replays(
    model: Model, rows: list[int], other: tuple[list[Array], State], step: int
) -> Iterator[Statement]:
    """Hold the pass on ``rows`` against the ``other`` one, which has the same first row."""
    other_outputs, other_state = other
    outputs, state = _replay(model, rows)
    mixed = [
        number
        for number, (output, beside_others) in enumerate(zip(outputs, other_outputs, strict=True))
        if _differ(output[0], beside_others[0], _OTHER_OUTPUT)
    ]
    if not (mixed or state or other_state):
        return

    outputs_again, state_again = _replay(model, rows)
    repeats = [
        not _differ(outputs[each][0], outputs_again[each][0], _SAME_OUTPUT) for each in mixed
    ]
    if any(repeats):
        yield Remark(
            "forward_mixes_records",
            "the model's output for one record depends on the others in its batch, as with "
            "BatchNorm in training mode. One record can then move the clipped sum by more than the "
            "clipping norm; a probe measures how far.",
            warning=True,
        )
    names = _following_the_batch(state, state_again, other_state)
    if names:
        yield _unnoised(names, step)


def _replay(model: Model, rows: list[int]) -> tuple[list[Array], State]:
    """For ``rows`` that the batch is known to have."""
    replayed = model.replay(rows)
    assert replayed is not None
    return replayed


class OutsideState(Check):
    """Watches what the model saves beside the optimizer's parameters, from one thorough step on."""

    name = "outside_state"
    needs = ("model", "has_not_diverged")
    probes = True

    def __init__(self, run: Run) -> None:
        self._state: State = {}
        self._judged: set[str] = set()

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        model = abilities.model
        assert model is not None
        if not record.is_thorough:
            return
        before = self._state
        self._state, with_gradients = model.outside_state()
        changed = [
            name
            for name, value in self._state.items()
            if name in before and name not in self._judged and _differ(value, before[name], 0)
        ]
        self._judged.update(changed)

        others = []
        for name in changed:
            if name in with_gradients:
                message = f"{name} is trained outside the DP optimizer, so it gets no noise"
                yield Finding("no_noise", record.step, message)
            elif not _is_counter(self._state[name]):
                others.append(name)
        if others:
            yield from _explain_changes(others, model, abilities, record.step)


def _explain_changes(
    changed: list[str], model: Model, abilities: Abilities, step: int
) -> Iterator[Statement]:
    """Find out whether the forward pass or the probe changes these values, and from the batch."""
    explained: set[str] = set()
    replayed = model.replay([0, 1])
    if replayed is not None:
        # `ForwardPass` judges those.
        _, state = replayed
        explained.update(state)

    data = abilities.dataset
    state_after = abilities.state_after
    if state_after is not None and data is not None and len(data) >= _RECORDS_PROBED:
        records = data.fetch(range(_RECORDS_PROBED))
        first = state_after(records[:2])
        again = state_after(records[:2])
        other = state_after(records[2:])
        explained.update(first)
        names = _following_the_batch(first, again, other)
        if names:
            yield _unnoised(names, step)

    unexplained = [name for name in changed if name not in explained]
    if unexplained:
        reason = (
            f"your loop changes {unexplained[0]} outside the optimizer, the forward pass and the "
            "probe. That is safe if it follows only the weights or the step; if it sees the batch, "
            "make the probe change it too"
        )
        yield Untested("unnoised_state", Gap.undecided(reason))


def _is_counter(value: Array) -> bool:
    """A single whole number that changes is taken for a counter."""
    return value.size == 1 and float(value.sum()).is_integer()
