"""Everything that tests how far one record can move an Opacus optimizer's clipped sum."""

from collections.abc import Callable
from typing import Any

from torch import nn

from fdp_torch.canaries.checks import clipping, probe
from fdp_torch.canaries.checks.model import opacus_hooks
from fdp_torch.canaries.checks.scratch import is_ghost
from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.state import Stateful


class SensitivityChecks(Stateful):
    """Schedules the probe and the oversized canaries. None of them can err by chance.

    Attributes:
        rows_per_record: how many rows of ``grad_sample`` make one record; None if unknown.
    """

    _saved = ("rows_per_record",)

    def __init__(
        self,
        optimizer: Any,
        loader: Any,
        backward: Callable[[Any], Any] | None,
        seed: int,
        journal: Journal,
    ) -> None:
        self._optimizer, self._seed, self._journal = optimizer, seed, journal
        self._probe = None if backward is None else probe.Probe(backward, loader, journal)
        self.rows_per_record: int | None = 1
        if backward is None:
            hidden = (
                "Ghost clipping's norms"
                if is_ghost(optimizer)
                else "The path from a record to its gradient, such as augmented copies"
            )
            journal.untested["probe"] = f"{hidden}: give attach a probe."

    def run(self, model: nn.Module | None) -> None:
        """Call after an update, when the optimizer holds nothing that is still needed."""
        optimizer, journal = self._optimizer, self._journal
        outcome = None
        if is_ghost(optimizer):
            self._check_ghost_factors(opacus_hooks(model))
        if self._probe is not None and probe.is_due(journal.step):
            outcome = self._probe.run(optimizer, model)
            self.rows_per_record = outcome.rows
        # The narrowest cause goes first: the copies, else the clipping itself, else the probe.
        if outcome is not None and outcome.rows > 1:
            outcome.record(journal)
        due = clipping.is_due(journal.step) and not is_ghost(optimizer)
        if due and not journal.has_found("sensitivity"):
            self._send_canaries()
        if outcome is not None:
            outcome.record(journal)

    def _send_canaries(self) -> None:
        journal, rows = self._journal, self.rows_per_record or 1
        try:
            clipping.check_clipping(self._optimizer, journal, seed=self._seed, rows_per_record=rows)
        except Exception as error:
            # A subclass may expect rows in groups, in which case rows are not records.
            journal.untested["clipping"] = f"Clipping: it refused a made-up gradient ({error})."
            if self._probe is None:
                self.rows_per_record = None

    def _check_ghost_factors(self, hooks: Any) -> None:
        """The module clips, at a norm of its own that a scheduler does not reach."""
        if not hasattr(hooks, "get_clipping_coef"):
            return
        # Opacus stores the norms when they are asked for, as its loss does in order to clip.
        asked = getattr(hooks, "_per_sample_gradient_norms", NotImplemented)
        norms = hooks.get_norm_sample() / float(self._optimizer.max_grad_norm)
        unused = asked is None and hooks._per_sample_gradient_norms is not None
        kept = norms if unused else hooks.get_clipping_coef() * norms
        if unused:
            hooks._per_sample_gradient_norms = None
        ratio = float(kept.max()) if len(kept) else 0.0
        if ratio > 1 + probe.TOLERANCE and unused:
            self._journal.find(
                "clipping",
                "gradients are not clipped: ghost clipping needs the loss of the criterion that "
                "make_private returns",
            )
        elif ratio > 1 + probe.TOLERANCE:
            self._journal.find(
                "clipping",
                f"a gradient keeps {ratio:.2f} times the norm that the noise is scaled to: ghost "
                "clipping uses the module's max_grad_norm, and the noise the optimizer's",
            )

    def check_sum(self, norm: float, rows: int, max_grad_norm: float) -> None:
        """The real batch's clipped sum cannot be longer than its rows allow."""
        if norm > rows * max_grad_norm * (1 + probe.TOLERANCE):
            self._journal.find(
                "clipping",
                f"the clipped sum of {rows} records is {norm / max_grad_norm:.3g} times as long as "
                "the clipping norm, which clipped gradients cannot be",
            )
