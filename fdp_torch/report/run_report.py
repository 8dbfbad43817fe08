"""An audit's outcome, as users get it."""

from fdp_torch.monitor.outcome import Outcome
from fdp_torch.report.document import describe
from fdp_torch.report.terminal import as_text


class RunReport(Outcome):
    """The audit of a run, a trainer or a trained model. ``print`` it for a few plain lines.

    Its attributes are those of :class:`~fdp_torch.monitor.outcome.Outcome`.
    """

    def assert_passed(self) -> None:
        """Fail a test, with the report as its message, on a violation or if inconclusive."""
        __tracebackhide__ = True
        if self.violated or self.inconclusive:
            raise AssertionError(str(self))

    def __repr__(self) -> str:
        return as_text(describe(self))


OutsideReport = RunReport
