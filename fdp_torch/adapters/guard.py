"""Keeping a fault of the monitor's own from the training."""

import logging
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import summarise
from fdp_torch.results.gaps import Code, Gap

_log = logging.getLogger("fdp_torch")
_Result = TypeVar("_Result")


class Guard:
    """After the first error, nothing more is run: a step that is half known would mislead.

    Attributes:
        failure: what the report gives as its doubt; None while all is well.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.failure: str | None = None

    @property
    def gaps(self) -> list[Gap]:
        return [Gap.failed(self.failure, Code.STEPS_NOT_SEEN)] if self.failure else []

    def run(self, work: Callable[[], _Result]) -> _Result | None:
        if self.failure is not None:
            return None
        try:
            with np.errstate(all="ignore"):
                return work()
        except Exception as error:
            self.failure = (
                f"the monitor failed at step {max(self._journal.step, 1)} ({summarise(error)}), "
                "and watched no later one"
            )
            _log.warning("%s. The training goes on.", self.failure)
            return None
