"""What the model does beside its gradients: records that mix, and state that is not noised."""

from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities, State
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# Two batches of one size with the same first row; the later pairs are for very small batches.
_BATCHES = (([0, 1, 2], [0, 3, 4]), ([0, 1], [0, 2]), ([0, 1], [0, 0]))
_REPLAYS = 2


def _differ(first: Array, second: Array, tolerance: float) -> bool:
    if first.shape != second.shape:
        return True
    gap = np.linalg.norm(np.nan_to_num(first - second, posinf=0, neginf=0))
    return bool(gap > tolerance * np.linalg.norm(np.nan_to_num(first, posinf=0, neginf=0)))


def _following(first: State, again: State, other: State) -> list[str]:
    """The values that come out the same for the same batch, and otherwise for another."""

    def agree(name: str, state: State) -> bool:
        if name not in first or name not in state:
            return (name in first) == (name in state)
        return not _differ(first[name], state[name], 1e-6)

    return [name for name in {**first, **other} if agree(name, again) and not agree(name, other)]


def _unnoised(names: list[str], step: int) -> Finding:
    more = f" and {len(names) - 1} more" * (len(names) > 1)
    return Finding(
        "unnoised_state",
        step,
        f"the model's {names[0]}{more} is set from the batch with no clipping or noise, and is "
        "saved with the weights",
    )


class ForwardPass(Check):
    """Runs the forward pass again with other records beside the first. It needs no probe."""

    name = "forward_pass"
    covers = ("unnoised_state",)
    needs = ("model", "is_sound")
    probes = True
    _saved = ("_replays", "_setup")

    def __init__(self, run: Run) -> None:
        self._replays, self._setup = 0, 1

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert abilities.model is not None
        if record.setup != self._setup:
            self._replays, self._setup = 0, record.setup
        if self._replays >= _REPLAYS or not record.is_thorough:
            return
        for rows, other_rows in _BATCHES:
            if (other := abilities.model.replay(other_rows)) is None:
                continue
            self._replays += 1
            first = abilities.model.replay(rows)
            assert first is not None
            # A model in lower precision may round a row by its neighbours, though not by much.
            pairs = list(zip(first[0], other[0], strict=True))
            mixed = [k for k, (a, b) in enumerate(pairs) if _differ(a[0], b[0], 0.05)]
            if not (mixed or first[1] or other[1]):
                return
            again = abilities.model.replay(rows)
            assert again is not None
            if any(not _differ(first[0][k][0], again[0][k][0], 0.002) for k in mixed):
                yield Remark(
                    "forward_mixes_records",
                    "the model's output for one record depends on the others in its batch, as "
                    "with BatchNorm in training mode. One record can then move the clipped sum by "
                    "more than the clipping norm; a probe measures how far.",
                    warning=True,
                )
            if names := _following(first[1], again[1], other[1]):
                yield _unnoised(names, record.step)
            return


class OutsideState(Check):
    """Watches what the model saves beside the optimizer's parameters."""

    name = "outside_state"
    needs = ("model", "is_sound")
    probes = True

    def __init__(self, run: Run) -> None:
        self._before: State = {}
        self._judged: set[str] = set()

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        model = abilities.model
        assert model is not None
        if not record.is_thorough:
            return
        before, (self._before, trained) = self._before, model.outside_state()
        changed = [
            name
            for name, now in self._before.items()
            if name in before and name not in self._judged and _differ(now, before[name], 0)
        ]
        self._judged.update(changed)
        for name in trained.intersection(changed):
            message = f"{name} is trained outside the DP optimizer, so it gets no noise"
            yield Finding("no_noise", record.step, message)
        # A whole number that changes is taken for a counter.
        rest = [n for n in changed if n not in trained and not _is_counter(self._before[n])]
        if not rest:
            return
        replayed = model.replay([0, 1])
        explained = set(replayed[1] if replayed else ())
        data, state_after = abilities.dataset, abilities.state_after
        if state_after is not None and data is not None and len(data) > 3:
            records = data.fetch(range(4))
            left = [state_after(batch) for batch in (records[:2], records[:2], records[2:])]
            explained.update(left[0])
            if names := _following(*left):
                yield _unnoised(names, record.step)
        if unexplained := [name for name in rest if name not in explained]:
            yield Untested(
                "unnoised_state",
                Gap.undecided(
                    f"your loop changes {unexplained[0]} outside the optimizer, the forward pass "
                    "and the probe. That is safe if it follows only the weights or the step; if it "
                    "sees the batch, make the probe change it too"
                ),
            )


def _is_counter(value: Array) -> bool:
    return value.size == 1 and float(value.sum()).is_integer()
