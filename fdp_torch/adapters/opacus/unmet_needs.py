"""What an Opacus set-up keeps from the checks: why, and what the user can do about it.

A check names the fields of the step record that it needs. For each that the latest step lacked,
`UnseenFields` gives the gap that the report shows. `blind_spots` lists what no check is made for.
"""

from torch import nn

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.step import Phase, Route, Step
from fdp_torch.instrument.model_state import saved_buffers
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import BUFFERS
from fdp_torch.runtime.internals import MissingInternalError
from fdp_torch.sequential.notes import Note

_ROUND_STAGES = Gap.failed(
    "the optimizer's step goes round its own clip_and_accumulate and add_noise; call them on "
    "self, or use LoopMonitor",
    Code.NEED_FAILED,
)
_UNREADABLE = Gap.failed(
    "the noise is added outside add_noise, and cannot be read off the update", Code.NEED_FAILED
)
_TOO_SMALL = Gap.failed("the noise is too small to survive rounding", Code.NEED_FAILED)
_OWN_NOISE = Gap.not_offered("the noise is added outside add_noise")
_NO_UPDATE = Gap.not_offered("the inner optimizer's step() was not called")

_OF_THE_UPDATE = ("applied", "weights")
_OF_THE_STEP = ("noise", "clipped", *_OF_THE_UPDATE)
_OF_ALL_PROCESSES = (*_OF_THE_STEP, "sizes", "draws")


class UnseenFields:
    """Give `note` each step with its record.

    Attributes:
        is_noise_unreadable: set for good once a step's noise could not be read. To read only the
            steps that allow it would bias the noise's tests.
        lost_steps: set once a step's noise could not be put together from the processes' parts.
    """

    def __init__(self) -> None:
        self.is_noise_unreadable = False
        self.lost_steps: Gap | None = None
        self._latest: Step | None = None
        self._is_noise_measurable = True
        self._why_not_pooled: str | None = None

    def note(self, step: Step, record: StepRecord, why_not_pooled: str | None) -> None:
        """Take the latest step, and any reason why the other processes' parts are missing."""
        self._latest = step
        self._is_noise_measurable = record.is_noise_measurable
        self._why_not_pooled = why_not_pooled
        if step.route is Route.OWN_NOISE and record.noised is None:
            self.is_noise_unreadable = True
        if why_not_pooled and self.lost_steps is None:
            text = f"the noise of step {record.step} was not seen, because {why_not_pooled}"
            self.lost_steps = Gap.failed(text, Code.STEPS_NOT_SEEN)

    def gaps(self, of_sampling: dict[str, Gap], of_kept_norm: Gap | None) -> dict[str, Gap]:
        """The gap of each field that the latest record lacked; none before the first step.

        Args:
            of_sampling: those of the fields on the batch.
            of_kept_norm: that of the field which only ghost clipping has.
        """
        if self._latest is None:
            return {}
        gaps = _of_route(self._latest)
        if of_kept_norm is not None:
            gaps["kept_norm"] = of_kept_norm
        if self.is_noise_unreadable:
            gaps["noise"] = _UNREADABLE
        if not self._is_noise_measurable:
            gaps["noise"] = _TOO_SMALL
        if self._why_not_pooled:
            return gaps | dict.fromkeys(_OF_ALL_PROCESSES, Gap.not_offered(self._why_not_pooled))
        return gaps | of_sampling


def _of_route(step: Step) -> dict[str, Gap]:
    if step.route is Route.HIDDEN:
        return dict.fromkeys(_OF_THE_STEP, _ROUND_STAGES)
    if step.route is Route.OWN_NOISE:
        return dict.fromkeys(_OF_THE_UPDATE, _OWN_NOISE)
    if step.phase is not Phase.UPDATED:
        return dict.fromkeys(_OF_THE_UPDATE, _NO_UPDATE)
    return {}


def blind_spots(gradients: Gradients, model: nn.Module | None) -> list[Note]:
    """Sentences on what this set-up has, and no check is made for."""
    spots: list[Note] = []
    if gradients.adapts_norm:
        text = (
            "Adaptive clipping's choice of the norm from its noisy count, and its use of the "
            "batch's actual size. Each step is held to the norm that it used."
        )
        spots.append(Note(text))
    try:
        names = saved_buffers(model) if model is not None else []
    except MissingInternalError:
        # Then no pass was recorded either, so the model's state is already listed as not tested.
        names = []
    if names:
        buffers = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
        text = f"Whether the model's {buffers} was set from the data before training."
        spots.append(Note(text, BUFFERS))
    return spots
