"""Why something was not tested. Code branches on a gap's ``code``, and people read its ``text``."""

from dataclasses import dataclass
from enum import Enum

from fdp_torch.errors import CannotTestError


class Code(str, Enum):
    """The reasons for a gap. A report names them in this order, and stores their values."""

    # The set-up does not offer what the test needs, or the user has turned the test off.
    NOT_OFFERED = "not_offered"
    # The same, where what is missing is a probe: a way to run the user's step on batches of our
    # choosing. Further runs of the program, as fdp-watch makes them, can make up for that.
    NO_PROBE = "no_probe"
    # The run is not textbook DP-SGD here, so what it does is measured and held to the promise.
    HELD_TO_PROMISE = "held_to_promise"
    # A fault that was found would trip this test too.
    HIDDEN = "hidden"
    # The test ended at a fault that is reported as another kind, so the test itself has failed.
    FOUND_OTHER = "found_other"
    # The test ran as it should, and what it saw may or may not be a fault.
    UNDECIDED = "undecided"

    # Some of the training was not watched.
    STEPS_NOT_SEEN = "steps_not_seen"
    # The test raised an error, or could not be finished.
    CHECK_FAILED = "check_failed"
    # What the test needs was offered, but did not work, such as a probe that raises.
    NEED_FAILED = "need_failed"
    # A run of the user's program died, or went otherwise than the runs before it.
    RUN_FAILED = "run_failed"
    # It died on changed records, and not on its own.
    REFUSED = "refused"
    TIMED_OUT = "timed_out"
    # A run made no private step.
    NO_STEP = "no_step"
    # The changed records never reached the training, so the test could not have failed.
    NO_EFFECT = "no_effect"
    # Two runs on the same data differ, so a difference on other data would show nothing.
    NOT_REPEATABLE = "not_repeatable"

    # Members and others differ, or may differ, by more than membership.
    SHIFT = "shift"
    # There was no claim to test, or it could not be read.
    NO_CLAIM = "no_claim"
    # Any run would keep the claim.
    EMPTY_CLAIM = "empty_claim"
    # The canaries' scores were not tested.
    NOT_SCORED = "not_scored"
    # The bounds on the run's ε lie on both sides of the promise, or are not known.
    UNSETTLED = "unsettled"
    # The canaries would have missed a plain violation.
    NO_POWER = "no_power"
    # The user has required a check, and it did not run, took no effect or could not have failed.
    REQUIRED = "required"


@dataclass(frozen=True)
class Gap:
    """Something that an audit did not test.

    Attributes:
        code: the reason, for code.
        text: the reason, or what to do about it, as a clause with no full stop.
        blocks_pass: whether an audit that found nothing is inconclusive because of it.
    """

    code: Code
    text: str
    blocks_pass: bool

    @classmethod
    def not_offered(cls, text: str, code: Code = Code.NOT_OFFERED) -> "Gap":
        """A test that was never tried. The audit can pass without it."""
        return cls(code, text, blocks_pass=False)

    @classmethod
    def undecided(cls, text: str) -> "Gap":
        """A test that worked, but vouches for nothing. The audit can pass without it."""
        return cls(Code.UNDECIDED, text, blocks_pass=False)

    @classmethod
    def failed(cls, text: str, code: Code = Code.CHECK_FAILED) -> "Gap":
        """A test that was tried and failed. The audit cannot pass."""
        return cls(code, text, blocks_pass=True)

    def to_dict(self) -> dict[str, str | bool]:
        return {"code": self.code.value, "text": self.text, "blocks_pass": self.blocks_pass}


class GapError(CannotTestError):
    """Ends a test with this ``gap``. A plain `CannotTestError` ends it as a check that failed."""

    def __init__(self, gap: Gap) -> None:
        super().__init__(gap.text)
        self.gap = gap
