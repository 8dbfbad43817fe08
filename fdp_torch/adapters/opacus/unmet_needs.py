"""For each need of a check that an Opacus set-up does not meet: why not, and what to do."""

from torch import nn

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.step import Phase, Route, Step
from fdp_torch.instrument.model_state import saved_buffers
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import summarise
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.results.kinds import BUFFERS
from fdp_torch.sequential.notes import Note


def _failed(text: str) -> Gap:
    return Gap.failed(text, Code.NEED_FAILED)


_NO_PROBE = "give attach a probe, which runs your forward pass, loss and backward() on a batch"
_ROUND_STAGES = _failed(
    "the optimizer's step goes round its own clip_and_accumulate and add_noise; call them on "
    "self, or use LoopMonitor"
)
_UNREADABLE = _failed("the noise is added outside add_noise, and cannot be read off the update")


class UnmetNeeds:
    """Collects the reasons, by the name of the need.

    Attributes:
        is_noise_unreadable: once a step's noise was, no later one is read: that would select.
        lost_steps: why some steps' noise could not be put together from the processes' parts.
    """

    def __init__(self, gradients: Gradients, *, has_probe: bool, has_accountant: bool) -> None:
        self._gradients = gradients
        self.is_noise_unreadable = False
        self.lost_steps: str | None = None
        self._lasting: dict[str, Gap] = {}
        self._latest: dict[str, Gap] = {}
        if not has_probe:
            self._lasting["record_clipper"] = Gap.not_offered(_NO_PROBE, Code.NO_PROBE)
        if gradients.is_ghost:
            self._lasting["row_clipper"] = Gap.not_offered(
                f"ghost clipping happens in backward(); {_NO_PROBE}", Code.NO_PROBE
            )
        if not has_accountant:
            reason = "σ was taken from the optimizer; give attach the accountant"
            self._lasting |= dict.fromkeys(
                ("accountant", "accounted_steps"), Gap.not_offered(reason)
            )

    @property
    def reasons(self) -> dict[str, Gap]:
        return self._latest | self._lasting

    def probe_failed(self, error: Exception) -> str:
        gap = _failed(f"the probe failed on a batch from the loader ({summarise(error)})")
        self._lasting["record_clipper"] = error.gap if isinstance(error, GapError) else gap
        if self._gradients.is_ghost:
            self._lasting["row_clipper"] = self._lasting["record_clipper"]
        return self._lasting["record_clipper"].text

    def no_pass_recorded(self, *, is_so: bool) -> None:
        self._lasting.pop("model", None)
        if is_so:
            self._lasting["model"] = Gap.not_offered(
                "no module was seen to be called on two records or more"
            )

    def rows_refused(self, error: str) -> None:
        self._lasting["row_clipper"] = _failed(f"the clipping refused a made-up gradient ({error})")

    def arguments_fit_no_other_rows(self) -> None:
        reason = _failed(
            "clip_and_accumulate has arguments that may be made from the batch's gradients, so "
            "it cannot be tried on others; compute the norms inside it, or use fdp.audit_trainer"
        )
        self._lasting |= dict.fromkeys(("row_clipper", "record_clipper"), reason)

    def note(self, step: Step, record: StepRecord, others: dict[str, str]) -> None:
        """Take what the latest step lacked, beside the ``others`` that are known already."""
        latest = self._latest = {}
        if not self._gradients.is_ghost:
            latest["kept_norm"] = self.reasons.get(
                "row_clipper", Gap.not_offered("no gradient was clipped")
            )
        if step.route is Route.HIDDEN:
            latest |= dict.fromkeys(("noise", "clipped", "applied", "weights"), _ROUND_STAGES)
        elif step.route is Route.OWN_NOISE:
            latest |= dict.fromkeys(
                ("applied", "weights"), Gap.not_offered("the noise is added outside add_noise")
            )
            self.is_noise_unreadable |= record.noised is None
        elif step.phase is not Phase.UPDATED:
            reason = "the inner optimizer's step() was not called"
            latest |= dict.fromkeys(("applied", "weights"), Gap.not_offered(reason))
        if self.is_noise_unreadable:
            latest["noise"] = _UNREADABLE
        if not record.is_noise_measurable:
            latest["noise"] = _failed("the noise is too small to survive rounding")
        latest |= {need: Gap.not_offered(text) for need, text in others.items()}

    def blind_spots(self, model: nn.Module | None) -> list[str]:
        """What no check is made for, and this set-up has."""
        spots: list[str] = []
        if self._gradients.adapts_norm:
            spots.append(
                "Adaptive clipping's choice of the norm, and the noise on the count behind it. "
                "Each step is held to the norm that it used."
            )
        if names := saved_buffers(model) if model is not None else []:
            more = f" and {len(names) - 1} more" * (len(names) > 1)
            text = f"Whether the model's {names[0]}{more} was set from the data before training."
            spots.append(Note(text, BUFFERS))
        return spots
