"""What the Opacus adapter can do for the checks, and the reason for each thing that it cannot.

It offers the data set, the model, the accountant, and two clippers: one for made-up gradients, and
one for records if the user gave a probe. Each clipper is tried once, and is dropped if it fails.

The *probe* is the user's forward pass, loss and ``backward()``, run on batches of our choosing.
"""

from torch.utils.data import DataLoader

from fdp_torch.adapters.opacus.accountant import AccountantReader
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.record_clipper import (
    OpacusRecords,
    batch_size_for,
    records_in_batch,
)
from fdp_torch.adapters.opacus.row_clipper import OpacusRows
from fdp_torch.adapters.opacus.step import Step
from fdp_torch.adapters.opacus.workbench import Workbench
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.probing.probe import Probe, SandboxedRecords
from fdp_torch.monitor.abilities import Abilities, RowCount
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import summarise
from fdp_torch.results.gaps import Code, Gap, GapError

_NO_PROBE = Gap.not_offered(
    "give attach a probe, which runs your forward pass, loss and backward() on a batch",
    Code.NO_PROBE,
)
_GHOST = Gap.not_offered(f"ghost clipping happens in backward(); {_NO_PROBE.text}", Code.NO_PROBE)
_NO_ACCOUNTANT = Gap.not_offered("σ was taken from the optimizer; give attach the accountant")
_NO_PASS = Gap.not_offered("no module was seen to be called on two records or more")
_NOTHING_CLIPPED = Gap.not_offered("no gradient was clipped")
_ARGUMENTS_OF_REAL_ROWS = Gap.failed(
    "clip_and_accumulate has arguments that may be made from the batch's gradients, so it cannot "
    "be tried on others; compute the norms inside it, or use fdp.audit_trainer",
    Code.NEED_FAILED,
)


class Probes:
    """Call `calibrate` after the first update, and `note_batches` after each.

    Attributes:
        data: the loader's data set.
        rows: how records become rows; None if the clipping takes its rows in unknown groups.
        tensor_norms: each tensor's own clipping norm in units of C, if each has one.
        failure: why the user's probe cannot be used; None if it can, or if there is none.
    """

    def __init__(
        self,
        gradients: Gradients,
        loader: DataLoader,
        probe: Probe | None,
        finder: ModelFinder,
        accountant: AccountantReader | None,
    ) -> None:
        self._gradients = gradients
        self._finder = finder
        self._accountant = accountant
        self.data = SandboxedRecords(loader.dataset, gradients.device)
        self.rows: RowCount | None = RowCount()
        self.tensor_norms: Array | None = None
        self.failure: str | None = None
        self.is_calibrated = False
        # Each is a clipper, or the reason why there is none.
        self._row_clipper = _GHOST if gradients.is_ghost else OpacusRows(gradients)
        self._record_clipper: OpacusRecords | Gap = _NO_PROBE
        if probe is not None:
            self._record_clipper = OpacusRecords(probe, Workbench(loader, gradients, finder))
        self._most_rows = 0
        self._has_split = False

    def calibrate(self, step: Step) -> None:
        """Try each clipper once."""
        self.is_calibrated = True
        self.data.device = self._gradients.device
        if isinstance(self._record_clipper, OpacusRecords):
            self._try_records(self._record_clipper, step)
        if isinstance(self._row_clipper, OpacusRows):
            self._try_rows(self._row_clipper)

    def note_batches(self, step: Step) -> None:
        """Let the probes' batches be as large as the real ones have been, and no larger."""
        self._most_rows = max(self._most_rows, _physical_rows(step))
        self._has_split |= step.is_split
        if self.rows is None:
            return
        is_single = records_in_batch(self.rows, self._most_rows) == 1
        one_by_one = self._has_split and is_single and not self.rows.extra
        if isinstance(self._row_clipper, OpacusRows):
            self._row_clipper.one_by_one = one_by_one
        if isinstance(self._record_clipper, OpacusRecords):
            self._record_clipper.one_by_one = one_by_one
            size = batch_size_for(self._gradients, self.rows, self._most_rows)
            self._record_clipper.batch_size = size

    def abilities(self) -> Abilities:
        """What the checks may use now."""
        rows = None
        records = None
        if self.is_calibrated and isinstance(self._row_clipper, OpacusRows):
            rows = self._row_clipper
        if self.is_calibrated and isinstance(self._record_clipper, OpacusRecords):
            records = self._record_clipper
        return Abilities(
            dataset=self.data,
            row_clipper=rows,
            record_clipper=records,
            accountant=self._accountant,
            model=self._finder.recorded,
            state_after=records.changed_state if records else None,
            clip_pieces=rows.clip_pieces if rows else None,
        )

    def gaps(self) -> dict[str, Gap]:
        """The gap of each ability that is not offered."""
        gaps = {}
        if isinstance(self._row_clipper, Gap):
            gaps["row_clipper"] = self._row_clipper
        if isinstance(self._record_clipper, Gap):
            gaps["record_clipper"] = self._record_clipper
        if self._accountant is None:
            gaps["accountant"] = _NO_ACCOUNTANT
            gaps["accounted_steps"] = _NO_ACCOUNTANT
        if self.is_calibrated and self._finder.recorded is None:
            gaps["model"] = _NO_PASS
        return gaps

    def gap_of_kept_norm(self) -> Gap | None:
        """Without ghost clipping the row clipper does that check's work, so its gap is the one."""
        if self._gradients.is_ghost:
            return None
        return self._row_clipper if isinstance(self._row_clipper, Gap) else _NOTHING_CLIPPED

    def _try_records(self, clipper: OpacusRecords, step: Step) -> None:
        try:
            self.rows = clipper.calibrate(self.data, _physical_rows(step))
        except Exception as error:
            text = f"the probe failed on a batch from the loader ({summarise(error)})"
            gap = error.gap if isinstance(error, GapError) else Gap.failed(text, Code.NEED_FAILED)
            self.failure = gap.text
            self._record_clipper = gap
            if self._gradients.is_ghost:
                self._row_clipper = gap

    def _try_rows(self, clipper: OpacusRows) -> None:
        clipper.rows_per_record = max(self.rows.each, 1) if self.rows else 1
        needs_real_rows = self._gradients.arguments.may_fit_real_rows
        try:
            self.tensor_norms = clipper.tensor_norms()
            needs_real_rows = needs_real_rows and not clipper.takes_norms_from_rows()
        except Exception as error:
            text = f"the clipping refused a made-up gradient ({summarise(error)})"
            self._row_clipper = Gap.failed(text, Code.NEED_FAILED)
            # A subclass may expect rows in groups, in which case rows are not records.
            if isinstance(self._record_clipper, Gap):
                self.rows = None
        if needs_real_rows:
            self._row_clipper = _ARGUMENTS_OF_REAL_ROWS
            self._record_clipper = _ARGUMENTS_OF_REAL_ROWS
            self.tensor_norms = None


def _physical_rows(step: Step) -> int:
    """The rows of the step's largest backward pass."""
    return max(step.parts or [0]) // step.accumulated
