"""The methods that every result has, whatever was audited.

They return the verdict, the bound to quote, and the result as text, metrics or a notebook's cell.
"""

from collections.abc import Iterable
from types import ModuleType
from typing import Literal, Protocol

from fdp_torch.sequential.audited import Audited

Metrics = dict[str, str | float | None]
Verdict = Literal["violation", "no_violation", "inconclusive"]


class _Judged(Protocol):
    @property
    def violated(self) -> bool: ...

    @property
    def inconclusive(self) -> bool: ...


def _forms() -> ModuleType:
    # The package's one import from a higher layer. A report is made of results, and yet
    # print(result) must give the report, also for a result that was just unpickled.
    from fdp_torch.report import forms

    return forms


class Presented:
    """What `AuditResult` and `RunReport` share. ``print`` either for a few plain lines."""

    @property
    def verdict(self: _Judged) -> Verdict:
        """``"violation"``, ``"no_violation"`` or ``"inconclusive"``."""
        if self.violated:
            return "violation"
        return "inconclusive" if self.inconclusive else "no_violation"

    @property
    def audited(self) -> Audited | None:
        """`audited_epsilon` with its δ and confidence, and its bound's name and assumptions."""
        audited: Audited | None = _forms().audited_by(self)
        return audited

    @property
    def audited_epsilon(self) -> float | None:
        """The lower bound on ε to quote, at 95% confidence. None if nothing was scored."""
        audited = self.audited
        return audited.epsilon if audited else None

    def assert_passed(self, require: str | Iterable[str] = ()) -> None:
        """Fail a test, with the report as its message, on a violation or if inconclusive.

        Args:
            require: names of checks, such as ``["sensitivity"]``. The test also fails unless each
                of them ran, took effect and could have failed.
        """
        __tracebackhide__ = True
        if message := _forms().why_it_fails(self, require):
            raise AssertionError(message)

    def details(self) -> str:
        """All that there is to say: every bound, note and kind of fault."""
        return str(_forms().details(self))

    def metrics(self) -> Metrics:
        """The verdict and the figures in one flat dictionary, with the same keys for any result."""
        return dict(_forms().metrics(self))

    def __str__(self) -> str:
        return str(_forms().text(self))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {_forms().one_line(self)}>"

    def _repr_html_(self) -> str:
        return str(_forms().notebook_html(self))
