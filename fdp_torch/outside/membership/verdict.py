"""From an attack's scores to a report: the tests of a shift and of the claim, and `decide`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fdp_torch.claims.promise import Promise
from fdp_torch.outside.membership.attack import Attack
from fdp_torch.outside.membership.pool import LEAST_RECORDS, Mask, Pool
from fdp_torch.outside.membership.shift import find_shift, with_equal_classes, with_room_for_a_shift
from fdp_torch.outside.power import cannot_refute, left_a_trace
from fdp_torch.outside.trained import NO_CLAIM, audit_members, unseen_by
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence, Fact
from fdp_torch.results.findings import Remark
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.record_scores import RecordScores
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import View
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.result import AuditResult

_TOO_CLOSE = Gap.failed(
    "the scores go beyond the claim, but by no more than an unseen difference between members and "
    "others could explain; give more records",
    Code.SHIFT,
)
_HAS_A_COPY = Gap.failed(
    "a reference model gives the audited model's own outputs, which cancels any leak; let each "
    "train anew, on other records and from no checkpoint of the audited model",
    Code.NO_EFFECT,
)


def judge(
    pool: Pool, attack: Attack, promise: Promise, settings: dict[str, Any], notes: Sequence[Remark]
) -> RunReport:
    """The report. After a shift it has the records' scores, but no bound, since none would hold."""
    settings = settings | {"claim": promise.claim}
    random = np.random.default_rng(derive_seed(settings["seed"], "shift"))
    tested = with_equal_classes(pool, random)
    shift = _shift(pool, attack, tested, random)
    records = RecordScores.of(
        member=pool.member,
        index=pool.index,
        score=attack.scores,
        is_counted=tested | bool(shift),
        labels=pool.labels,
        attack=_name(attack),
        is_shifted=bool(shift),
    )

    statements: list[Fact] = [Remark("attack", records.summary()), *_on_the_data(pool, attack)]
    statements += notes
    if promise.claim is None:
        statements.append(NO_CLAIM)
    views: tuple[View, ...] = ()
    if attack.has_a_copy and not attack.is_constant:
        statements.append(_HAS_A_COPY)
    elif shift:
        statements.append(shift)
    else:
        sides = torch.from_numpy(attack.scores[tested]), torch.from_numpy(pool.member[tested])
        result = audit_members(*sides, settings, members_score_higher=attack.is_classifier)
        if result.violated and not _is_beyond_a_shift(result, sides, settings):
            statements.append(_TOO_CLOSE)
        else:
            views = (View("real_records", "approximate", result),)
            statements += _on_the_test(result, attack, tested)
    evidence = Evidence(
        statements=tuple(statements),
        views=views,
        unseen=(unseen_by("the outputs on these records"),),
        delta=settings["delta"],
        significance=settings["significance"],
    )
    return replace(decide(promise, evidence), records=records)


def _shift(pool: Pool, attack: Attack, tested: Mask, random: np.random.Generator) -> Gap | None:
    advice = "take both from one random split of the same data, with the same transforms"
    reason: str | None
    if len(pool.augmented) == 1:
        reason = f"only the {pool.augmented[0]} are augmented at random"
    elif np.sum(tested & pool.member) < LEAST_RECORDS:
        reason = "they have too few records of the same classes"
    else:
        reason = find_shift(pool, tested, attack.bystanders, random)
    if reason is None:
        return None
    text = (
        f"members and others differ even without the audited model ({reason}), and such a shift "
        f"looks like a leak; {advice}"
    )
    return Gap.failed(text, Code.SHIFT)


def _is_beyond_a_shift(
    result: AuditResult, sides: tuple[torch.Tensor, torch.Tensor], settings: dict[str, Any]
) -> bool:
    weaker = with_room_for_a_shift(settings["claim"], result.samples_available)
    return audit_members(*sides, settings | {"claim": weaker, "method": Betting()}).violated


def _name(attack: Attack) -> str:
    if attack.references:
        models = "model" if attack.references == 1 else "models"
        return f"RMIA with {attack.references} reference {models}"
    return "RMIA with a linear probe" if attack.is_classifier else "your score"


def _on_the_data(pool: Pool, attack: Attack) -> Iterator[Remark]:
    if not attack.references:
        # As scripts/outside/membership.py measures them.
        share = "about half" if attack.is_classifier else "under a tenth"
        yield Remark(
            "no_references",
            f"Without reference models the attack is weak: on CIFAR-10 it finds {share} of the "
            "members that it finds with 8, and a shift between the sides is harder to see. Give "
            "train= or reference=.",
        )
    if any(pool.repeated):
        members, others = pool.repeated
        yield Remark(
            "repeated_records",
            f"{members:,} members and {others:,} others were left out, since their inputs occur "
            "more than once, on one side or on both.",
        )
    if len(pool.augmented) == 2:
        yield Remark(
            "augmented_records",
            "The records are augmented at random, which weakens the attack and hides records that "
            "are on both sides. Give them as you would for an evaluation.",
        )
    if attack.failures:
        yield Remark(
            "missing_outputs",
            f"The model gave NaN for {attack.failures:,} of the records; those score lowest.",
        )


def _on_the_test(result: AuditResult, attack: Attack, tested: Mask) -> Iterator[Fact]:
    if not tested.all():
        yield Remark(
            "classes_matched",
            "The sides have different shares of the classes. The audit corrects for that "
            f"by taking as many of each class from both, {tested.sum() // 2:,} a side.",
        )
    if weakness := cannot_refute(result, "records"):
        yield Gap.failed(weakness, Code.NO_POWER)
    if attack.is_constant and not attack.is_classifier:
        yield Gap.failed("score gives every record the same number", Code.NO_EFFECT)
    elif not left_a_trace(result):
        if not result.violated:
            yield Remark(
                "no_trace",
                "The members left no trace. If the model was not trained on them, this audit says "
                "nothing about it.",
            )
    elif result.attack.lower_is_member and not attack.is_classifier:
        yield Remark(
            "score_reversed",
            "Members have the lower scores, which weakens the attack and turns the table of "
            "records upside down. Let score return the negative, as of a loss.",
        )
