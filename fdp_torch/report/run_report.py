"""An audit's outcome, as users get it."""

from fdp_torch.bounds import Bound
from fdp_torch.report.acceptance import accepting
from fdp_torch.results.outcome import Outcome
from fdp_torch.sequential.presented import Presented


class RunReport(Presented, Outcome):
    """The audit of a run, a script, a trainer or a model. ``print`` it for a few plain lines."""

    @classmethod
    def of(cls, outcome: Outcome) -> "RunReport":
        return cls(**vars(outcome))

    @property
    def epsilon_lower(self) -> float:
        """The first view's lower bound on ε for a curve of any shape, at the level of its test."""
        return self.whole_run.epsilon_lower if self.whole_run else 0.0

    @property
    def bounds(self) -> tuple[Bound, ...]:
        """The first view's one-run and Clopper–Pearson bounds, at the level of its test."""
        return self.whole_run.bounds if self.whole_run else ()

    def accepting(self, **reasons: str) -> "RunReport":
        """This report with some findings set aside, each by its name and for a stated reason.

        They are still shown, with their reasons, but no longer make the report a violation:
        ``report.accepting(not_poisson="Shuffling is accounted for in appendix B.")``.
        """
        return accepting(self, reasons)


OutsideReport = RunReport
