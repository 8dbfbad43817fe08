"""Keeping an error of the monitor's own from the training: it is logged, and becomes a gap."""

import logging
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import summarise
from fdp_torch.results.gaps import Code, Gap

_log = logging.getLogger("fdp_torch")
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Guard:
    """After the first error, nothing more is run: a step that is half known would mislead.

    Attributes:
        failure: what went wrong, in words that quote no record; None while all is well.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.failure: str | None = None

    @property
    def gaps(self) -> list[Gap]:
        """What keeps the audit from passing, if anything."""
        return [Gap.failed(self.failure, Code.STEPS_NOT_SEEN)] if self.failure else []

    def run(
        self,
        work: Callable[_Arguments, _Result],
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> _Result | None:
        """What ``work`` returns; None if it raises, or if anything has raised before."""
        if self.failure is not None:
            return None
        try:
            with np.errstate(all="ignore"):
                return work(*args, **kwargs)
        except Exception as error:
            self.failure = (
                f"the monitor failed at step {max(self._journal.step, 1)} ({summarise(error)}), "
                "and watched no later one"
            )
            _log.warning("%s. The training goes on.", self.failure)
            return None
