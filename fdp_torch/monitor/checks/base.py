"""What a check is: step records and an adapter's abilities go in, and statements come out.

A statement is a finding, a remark, or word that a kind of fault could not be tested. A run has
one instance of each check, and `DirectChecks` calls it for every step that meets its needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Statement, Untested
from fdp_torch.storage.stateful import Stateful


@dataclass(frozen=True, kw_only=True)
class Run:
    """What holds for the whole run.

    Attributes:
        tensors: how many the optimizer has at the start.
        processes: how many train together.
        budget: for each kind of fault, its share of the chance of a false alarm.
        delta: the δ at which an ε is stated.
        seed: for the checks' own random choices.
    """

    tensors: int
    processes: int
    budget: dict[str, float]
    delta: float
    seed: int


class Check(Stateful, ABC):
    """Takes step records and says what is wrong with them.

    Attributes:
        name: its key in the saved state.
        covers: the kinds of fault that it vouches for by staying silent.
        spends: the shares of the error budget that it uses.
        needs: the attributes of the step record, and the abilities, that it cannot do without. A
            step in which one is None or False is passed over.
        least_steps: the steps that it must have seen before its silence means anything.
        needs_processes: whether it applies only where several processes train.
        probes: whether it runs the user's code, which is possible only between steps.
        takes_spot_checks: whether it also judges steps of which only a few entries were read.
        wants_full_reads: whether what it has just seen calls for the next steps to be read in full.
    """

    name: ClassVar[str]
    covers: ClassVar[tuple[str, ...]] = ()
    spends: ClassVar[tuple[str, ...]] = ()
    needs: ClassVar[tuple[str, ...]] = ()
    least_steps: ClassVar[int] = 1
    needs_processes: ClassVar[bool] = False
    probes: ClassVar[bool] = False
    takes_spot_checks: ClassVar[bool] = True
    wants_full_reads = False

    def __init__(self, run: Run) -> None:
        self._run = run

    @abstractmethod
    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        """Judge one step that meets this check's needs. NumPy's warnings are off meanwhile."""

    def conclude(self, step: int, abilities: Abilities) -> Iterator[Statement]:
        """Say what is left to say before a report at ``step``, perhaps in one process only."""
        return iter(())

    def lacking_data(self) -> Iterator[Untested]:
        """The kinds that it covers, but of which it has seen too little so far to find a fault."""
        return iter(())
