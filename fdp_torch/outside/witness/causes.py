"""Why a trainer reveals too much, as far as the witness can tell.

The statistical tests and the promise's arithmetic decide *whether* there is a violation. This
module only names it, so its thresholds cannot raise an alarm. Where two faults leave the same
mark on the weights, the finding offers both.

A *move* is how far a step takes a record's row of the witness model, in deviations of the noise.
"""

import math
from dataclasses import dataclass

from fdp_torch.outside.witness.model import LONG_ROWS, SHORT_ROWS
from fdp_torch.outside.witness.move_length import LEAST_MOVE
from fdp_torch.outside.witness.observations import Observations
from fdp_torch.outside.witness.response import Response
from fdp_torch.outside.witness.stated import MOVE_ERRORS, StatedRun
from fdp_torch.results.findings import Finding
from fdp_torch.results.kinds import KINDS

# Halfway between 1, where both lengths of gradient are clipped, and 2, where neither is.
_UNCLIPPED_RATIO = 1.5
# That ratio is taken only if the mean move lies so many standard errors above 0. Its own error is
# then at most 2 / 20, so that 1.5 lies five of them above 1.
_CLEAR_MOVE_ERRORS = 20
# With the least noise that anyone trains on, σ = 0.1, a move is 10. This is a thousand times more.
_NOISELESS_EXCESS = 1e4
# Adam on full batches leaves a false echo of about 0.2, and a gradient that is carried on at half
# its weight leaves 1. Held from both sides by test_an_echo_is_named_only_if_it_is_real.
_CARRIED_ECHO = 0.35
# Taking momentum out of full batches biases the mean move by up to 3%, which its standard error
# does not hold. Held from both sides by test_full_batches_are_blamed_for_their_own_fault.
_LEAST_EXCESS = 1.05
# Adam shortens a move by up to a fifth. Held from both sides by test_a_fault_is_caught_and_named
# and test_a_second_pass_over_the_batch_does_not_explain_too_little_noise.
_SHORTENED = 0.8

_TOO_REVEALING = "one step reveals more of a record than the accounted σ allows"
REPEATS = (
    "records come up again within one step; the data holds duplicates, the sampler draws with "
    "replacement, or copies of a record are clipped one by one"
)


@dataclass(frozen=True, kw_only=True)
class Symptoms:
    """What the moves of a whole run show.

    Attributes:
        excess: a drawn record's mean move as a multiple of 1/σ. Without a stated σ, σ is 1.
        excess_error: its standard error.
        is_dp_sgd_stated: whether the promise gives σ, and so says that the noise is independent.
        has_merged_steps: whether an update holds several accounted steps, which lengthens a move.
        long_to_short: the mean move of the records with long gradients over that of the others.
        repeats: how often a drawn record came up again within its step, on average.
        echo: how far a draw moves its row in other steps, as a share of its largest move.
        is_noise_correlated: whether earlier updates predict later noise, as momentum makes them.
        is_noise_repeated: whether they predict it exactly, in most steps.
        shared_noise_step: the first step in which several weights had the same noise.
    """

    excess: float
    excess_error: float
    is_dp_sgd_stated: bool
    has_merged_steps: bool
    long_to_short: float
    repeats: float
    echo: float
    is_noise_correlated: bool
    is_noise_repeated: bool
    shared_noise_step: int | None

    @classmethod
    def of(cls, seen: Observations, stated: StatedRun, response: Response) -> "Symptoms":
        """Those of a training with at least one step."""
        draws = max(seen.draws, 1)
        long_to_short = 1.0
        if seen.mean_move() * draws**0.5 > _CLEAR_MOVE_ERRORS:
            long_to_short = seen.mean_move(LONG_ROWS) / max(seen.mean_move(SHORT_ROWS), LEAST_MOVE)
        # The moves' unit is a deviation that is itself estimated.
        unit_error = stated.excess / (2 * seen.noise_samples) ** 0.5
        return cls(
            excess=stated.excess,
            excess_error=math.hypot(stated.excess_error, unit_error),
            is_dp_sgd_stated=stated.states_sigma,
            has_merged_steps=stated.has_merged_steps,
            long_to_short=long_to_short,
            repeats=seen.repeats / draws,
            echo=response.echo,
            is_noise_correlated=seen.is_noise_correlated,
            is_noise_repeated=seen.repeated_noise_steps > seen.steps / 2,
            shared_noise_step=seen.shared_noise_step,
        )


def shared_noise(step: int) -> Finding:
    """A violation in itself: the difference of two such weights is released without noise."""
    message = (
        "different weights get the very same noise, as when one value is drawn for a whole "
        "tensor, a row or a column; the difference between two of them has no noise"
    )
    return Finding("shared_noise", step, message)


def evident_cause(symptoms: Symptoms, step: int) -> Finding | None:
    """The fault that the symptoms show by themselves, to be named once any test has failed."""
    if symptoms.shared_noise_step is not None:
        return shared_noise(symptoms.shared_noise_step)
    if carried := _carried_gradient(symptoms, step):
        return carried
    if symptoms.long_to_short > _UNCLIPPED_RATIO:
        message = (
            f"records with twice the gradient move the weights {symptoms.long_to_short:.1f} times "
            "as far, so gradients are not clipped record by record"
        )
        return Finding("clipping", step, message)
    if symptoms.is_noise_repeated:
        message = "each step's noise follows from that of the steps before, as after reseeding"
        return Finding("repeated_noise", step, message)
    if symptoms.excess > _NOISELESS_EXCESS:
        message = "the weights of records outside the batch get next to no noise"
        return Finding("no_noise", step, message)
    if not symptoms.is_dp_sgd_stated or symptoms.has_merged_steps:
        return None
    if symptoms.excess - MOVE_ERRORS * symptoms.excess_error > _LEAST_EXCESS:
        return _excess(symptoms, step)
    return None


def cause_of_long_moves(symptoms: Symptoms, step: int) -> Finding:
    """The finding to make if the test of single steps against the stated σ fails."""
    if evident := evident_cause(symptoms, step):
        return evident
    if symptoms.excess > 1:
        return _excess(symptoms, step)
    message = (
        f"{_TOO_REVEALING}, though the mean move of a record is no longer than σ allows; some "
        "records or steps may have less noise than the rest"
    )
    return Finding("one_step", step, message)


def _carried_gradient(symptoms: Symptoms, step: int) -> Finding | None:
    if symptoms.echo < _CARRIED_ECHO:
        return None
    effect = "a record goes on moving the weights in the steps after its own"
    if not symptoms.is_noise_correlated:
        message = f"{effect}, while the noise does not: gradients are carried over before noising"
        return Finding("carried_gradient", step, message)
    if not symptoms.is_dp_sgd_stated:
        # Noise that is correlated by design leaves the same echo.
        return None
    message = (
        f"{effect}, for longer than the noise does: either gradients are carried over before "
        "noising, or the noise is correlated over steps. The weights cannot tell which"
    )
    remedy = f"{KINDS['carried_gradient'].remedy} Correlated noise needs an accountant of its own."
    return Finding("carried_gradient", step, message, remedy=remedy)


def _excess(symptoms: Symptoms, step: int) -> Finding:
    """Why the mean move is too long."""
    excess = symptoms.excess
    # Copies that are clipped one by one lengthen a move 1 + repeats times. A few repeats do not
    # explain a long move, and a second pass over the batch does not explain a slight excess.
    explains_most = symptoms.repeats > (excess - 1) / 2
    if explains_most and excess > _SHORTENED * (1 + symptoms.repeats):
        return Finding("repeated_record", step, f"{_TOO_REVEALING}, and {REPEATS}")
    message = (
        f"{_TOO_REVEALING}: either the noise is {100 / excess:.3g}% of the accounted size, or the "
        f"clipping lets {excess:.3g} times its norm through. The weights cannot tell which"
    )
    remedy = f"{KINDS['noise_scale'].remedy} {KINDS['clipping'].remedy}"
    return Finding("noise_scale", step, message, remedy=remedy)
