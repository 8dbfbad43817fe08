"""What the Opacus adapter can do for the checks, as far as a trial of each means has worked."""

from typing import Any

from fdp_torch.adapters.opacus.accountant import AccountantReader
from fdp_torch.adapters.opacus.clippers import (
    OpacusRecords,
    OpacusRows,
    batch_size_for,
    records_in_batch,
)
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.step import Step
from fdp_torch.adapters.opacus.unmet_needs import UnmetNeeds
from fdp_torch.adapters.opacus.workbench import Workbench
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.probing.probe import Probe, SandboxedRecords
from fdp_torch.monitor.abilities import Abilities, RowCount
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import summarise


def _physical_rows(step: Step) -> int:
    """The rows of the step's largest pass."""
    return max(step.parts or [0]) // step.accumulated


class Probes:
    """Offers the data set, the model and the two clippers.

    Attributes:
        rows: how records become rows; None if the clipping takes its rows in unknown groups.
        tensor_norms: each tensor's own clipping norm in units of C, if each has one.
        failures: why the user's probe cannot be used, if it cannot.
    """

    def __init__(
        self,
        gradients: Gradients,
        loader: Any,
        probe: Probe | None,
        finder: ModelFinder,
        accountant: AccountantReader | None,
        unmet: UnmetNeeds,
    ) -> None:
        self._gradients, self._finder, self._accountant, self._unmet = (
            gradients,
            finder,
            accountant,
            unmet,
        )
        self.data = SandboxedRecords(loader.dataset, gradients.parameters[0].device)
        self._rows = None if gradients.is_ghost else OpacusRows(gradients)
        self._records = (
            OpacusRecords(probe, Workbench(loader, gradients, finder)) if probe else None
        )
        self.rows: RowCount | None = RowCount()
        self.is_calibrated = False
        self.tensor_norms: Array | None = None
        self.failures: list[str] = []
        self._most_rows = 0
        self._has_split = False

    def calibrate(self, step: Step) -> None:
        """Try each clipper once, and drop one that fails."""
        self.is_calibrated = True
        self.data.device = self._gradients.parameters[0].device
        if self._records is not None:
            try:
                self.rows = self._records.calibrate(self.data, _physical_rows(step))
            except Exception as error:
                self.failures.append(self._unmet.probe_failed(error))
                self._records = None
        if self._rows is None:
            return
        self._rows.rows_per_record = max(self.rows.each if self.rows else 1, 1)
        try:
            self.tensor_norms = self._rows.tensor_norms()
        except Exception as error:
            # A subclass may expect rows in groups, in which case rows are not records.
            self._unmet.rows_refused(summarise(error))
            self._rows = None
            self.rows = self.rows if self._records else None
        if not self._gradients.arguments.may_fit_real_rows:
            return
        if self._rows is None or not self._rows.takes_norms_from_rows():
            self._unmet.arguments_fit_no_other_rows()
            self._rows = self._records = self.tensor_norms = None

    def note_batches(self, step: Step) -> None:
        """Let the probes' batches be as large as the real ones have been, and no larger."""
        self._most_rows = max(self._most_rows, _physical_rows(step))
        self._has_split |= len(step.parts or ()) > 1
        if self.rows is None:
            return
        is_single = self._has_split and records_in_batch(self.rows, self._most_rows) == 1
        one_by_one = is_single and not self.rows.extra
        if self._rows is not None:
            self._rows.one_by_one = one_by_one
        if self._records is not None:
            self._records.one_by_one = one_by_one
            self._records.batch_size = batch_size_for(self._gradients, self.rows, self._most_rows)

    def abilities(self) -> Abilities:
        self._unmet.no_pass_recorded(is_so=self.is_calibrated and self._finder.recorded is None)
        records = self._records if self.is_calibrated else None
        return Abilities(
            dataset=self.data,
            row_clipper=self._rows if self.is_calibrated else None,
            record_clipper=records,
            accountant=self._accountant,
            model=self._finder.recorded,
            state_after=records.changed_state if records else None,
        )
