"""Choosing the promise of a watched program from what it has stated.

The ledger goes in, with what was stated for each release, and one `Promise` comes out. For the
releases that a record took part in on the way to an output, the promise is

1. the target that their noise was calibrated for, or else
2. the ε that the program last asked an accountant for, unless it trained on afterwards.

Where a statement can be read in several ways, the reading that promises least is taken, so that no
correct program is accused.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fdp_torch.accounting.ledger import Release, as_chain, promise_as_held, taken_part_in
from fdp_torch.adapters.opacus.targets import is_same_sigma
from fdp_torch.claims import AccountantClaim
from fdp_torch.claims.accountant import History
from fdp_torch.claims.promise import Promise, Source
from fdp_torch.results.arithmetic import Standing, standing_of
from fdp_torch.watch.stated import Answer, Said, Stated, Token

# A printed total may be a sum of rounded terms, and a typed rate a rounded one.
# test_a_printed_sum_of_the_rounds_is_the_promise holds it from both sides.
_ROUNDING = 0.01


class _Statement(NamedTuple):
    """An (ε, δ), and whether it is an accountant's answer for all the steps in question."""

    epsilon: float
    delta: float
    source: Source
    covers_all_steps: bool = False

    def as_promise(self) -> Promise:
        return Promise(None).with_claim((self.epsilon, self.delta), self.source)


def promise_for(
    releases: Sequence[Release], stated: Sequence[Stated], said: Sequence[Said]
) -> Promise:
    """One promise for a whole ledger. It has no claim if the program has stated none.

    Folds, or clients with data of their own, may each have another promise. One that is broken is
    returned, or else the weakest, which all of them keep.

    Args:
        releases: the ledger.
        stated: for each release, what was stated for its optimizer.
        said: what else each process has stated.
    """
    reading = _Reading(stated, said)
    statements = []
    for places in taken_part_in(releases, is_upper=False):
        chain = as_chain([releases[at] for at in places])
        theirs = [stated[at] for at in places]
        statements.append((reading.target(theirs) or reading.asked(chain, theirs), chain))

    promise = _weakest([statement for statement, _ in statements])
    # Many clients are alike, and one test speaks for all of those.
    to_test = {
        (statement, tuple(release.measured.run.history for release in chain)): chain
        for statement, chain in statements
        if statement and not statement.covers_all_steps
    }
    for (statement, _), chain in to_test.items():
        own = statement.as_promise()
        if own.claim != promise.claim and _is_broken(own, chain):
            return own
    return promise


class _Reading:
    """Finds the statement on a *chain*: releases that add up, with what was stated for each."""

    def __init__(self, stated: Sequence[Stated], said: Sequence[Said]) -> None:
        self._figures = frozenset().union(*(each.figures for each in said))
        self._answers: dict[Token | None, Answer] = {}
        for token, answer in (pair for each in said for pair in each.answers.items()):
            # A forked process has the answers of its parent too.
            if _steps(answer.history) >= _steps(self._answers.get(token, answer).history):
                self._answers[token] = answer
        hooked = {each.accountant for each in stated}
        self._apart = [answer for token, answer in self._answers.items() if token not in hooked]

    def target(self, stated: Sequence[Stated]) -> _Statement | None:
        targets = [each.target for each in stated if each.target]
        if len(targets) < len(stated):
            return None
        # The same target again is the same promise. Different ones are the shares of a budget.
        epsilon = sum({target.epsilon for target in targets})
        total = sum(target.epsilon for target in targets)
        delta = max(target.delta for target in targets)
        return _Statement(total if self._has_printed(total) else epsilon, delta, "target")

    def asked(self, chain: Sequence[Release], stated: Sequence[Stated]) -> _Statement | None:
        tokens = [each.accountant for each in stated]
        asked = [index for index, token in enumerate(tokens) if token in self._answers]
        answer = self._answers[tokens[asked[-1]]] if asked else None
        steps = [release.measured.run.steps for release in chain]
        if answer and _is_current(answer) and _steps(answer.history) >= sum(steps):
            return _Statement(answer.epsilon, answer.delta, "asked", covers_all_steps=True)
        # A program may work out the total with an accountant that no optimizer steps.
        for other in reversed(self._apart):
            if _accounts_for(other.history, chain):
                return _Statement(other.epsilon, other.delta, "asked", covers_all_steps=True)
        if answer is None:
            return None
        until_then = asked[-1] + 1
        if len(set(tokens[:until_then])) == 1 or _steps(answer.later) >= sum(steps[:until_then]):
            # What it was told was true at the time, and it has stated nothing for the whole.
            return None
        return self._of_last_round(answer, tokens)

    def _of_last_round(self, answer: Answer, tokens: Sequence[Token | None]) -> _Statement | None:
        """The accountant that gave the last ``answer`` knows nothing of the earlier rounds."""
        answers = [self._answers[token] for token in set(tokens) if token in self._answers]
        total = sum(each.epsilon for each in answers)
        if len(answers) > 1 and self._has_printed(total):
            is_whole = len(answers) == len(set(tokens)) and all(map(_is_current, answers))
            return _Statement(total, answer.delta, "asked") if is_whole else None
        if _is_current(answer):
            return _Statement(answer.epsilon, answer.delta, "asked")
        epsilon = max(answer.epsilon, AccountantClaim(answer.later).epsilon_at(answer.delta))
        return _Statement(epsilon, answer.delta, "accounted") if epsilon < math.inf else None

    def _has_printed(self, total: float) -> bool:
        """Whether the program has given this sum of its rounds' ε, as basic composition allows."""
        for figure in self._figures:
            _, _, decimals = figure.partition(".")
            # Nobody rounds an ε to a whole number.
            last_digit = 10.0 ** -len(decimals) if decimals else 0
            if abs(float(figure) - total) <= max(last_digit / 2, _ROUNDING * total):
                return True
        return False


def _weakest(statements: Sequence[_Statement | None]) -> Promise:
    """The (ε, δ) that follows from each of these. If one is missing, there is none."""
    made = [each for each in statements if each]
    if not made or len(made) < len(statements):
        return Promise(None)
    return max(made)._replace(delta=max(each.delta for each in made)).as_promise()


def _is_current(answer: Answer) -> bool:
    return _steps(answer.history) >= _steps(answer.later)


def _steps(history: History) -> int:
    return sum(steps for _, _, steps in history)


def _accounts_for(history: History, chain: Sequence[Release]) -> bool:
    """Whether an accountant's ``history`` is about these releases, and leaves none of them out."""
    rows = [row for each in chain for row in each.accounted or each.measured.run.history]
    for sigma, rate in {(sigma, rate) for sigma, rate, _ in rows}:
        made = tuple(row for row in rows if row[:2] == (sigma, rate))
        held = tuple(
            row
            for row in history
            if is_same_sigma(row[0], sigma) and row[1] >= (1 - _ROUNDING) * rate
        )
        if _steps(held) < _steps(made):
            return False
    return _steps(history) >= _steps(tuple(rows))


def _is_broken(promise: Promise, releases: Sequence[Release]) -> bool:
    neighbours = promise_as_held(promise, releases).neighbours
    return standing_of(promise.claim, neighbours, releases, promise.claim.delta) is Standing.BROKEN
