"""A `Comparison` of twin runs in the words of a report: findings, gaps and remarks.

Values are named, and never quoted. A part of a name that may be made of a record shows as ``*``.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from fdp_torch.records.vocabulary import shown
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.sequential.notes import Note
from fdp_torch.watch.twins.comparison import Comparison
from fdp_torch.watch.twins.differences import RECORDS, Differences
from fdp_torch.watch.twins.loop import SHORT_EPOCH
from fdp_torch.watch.twins.series import KINDS, Twin
from fdp_torch.watch.twins.trace import LAST_STEP, Role

# The finding that follows when a value of this role leaks, and what it says of the value.
_FINDINGS = {
    Role.BATCH_COUNT: ("skipped_step", "depends on their records"),
    Role.SCHEDULE: ("schedule", "follows the raw data"),
    Role.PLAIN_PARAMETER: (
        "second_model",
        "is trained on the private data with no clipping or noise",
    ),
    Role.STATE: ("unnoised_state", "is set from the private data with no clipping or noise"),
    Role.PRIVATE_PARAMETER: ("update", "gets the private data beside its noised gradient"),
    Role.RETURNED: ("unnoised_state", "holds unnoised values from the training's batches"),
}
# What is not tested when a value of this role differs by chance.
_NOT_TESTED = {
    Role.BATCH_COUNT: ("schedule",),
    Role.SCHEDULE: ("schedule",),
    Role.PLAIN_PARAMETER: ("second_model",),
    Role.STATE: ("second_model", "unnoised_state"),
    Role.PRIVATE_PARAMETER: KINDS,
    Role.RETURNED: ("fitted_on_data",),
}
_ONLY_BY_LOADER = Gap.not_offered(
    "the data could be changed only as the loader gives it, and not before"
)
_MOST_NAMED = 3
# Clock times, durations and rates, which differ between any two runs.
_TIMES = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?|[\d.]+ ?(\w*/s|s/\w+|m?s|secs?|seconds|min)\b")


def statements(comparison: Comparison, reference: Twin) -> Iterator[Statement]:
    """All that a comparison with the ``reference`` run has to say, the blocking gaps first."""
    option = "declared=[…]" if reference.run.is_function else "--declare"
    if comparison.leaks:
        yield _with_advice(_leak(comparison.leaks, reference.trace.steps), option)
    if comparison.fitted:
        yield _with_advice(_fitted(comparison.fitted), option)
    if comparison.unrepeatable:
        yield from _unrepeatable(comparison.unrepeatable)
    if comparison.undecided:
        text = (
            f"the data changes {_listed(comparison.undecided)}. That is a leak unless it comes "
            "from a private mechanism of its own, which twin runs cannot tell; if it does, name "
            f"it in {option}"
        )
        yield Untested("fitted_on_data", Gap.undecided(text))
        if not (comparison.leaks or comparison.fitted):
            yield Remark("depends_on_data", f"{text}.", warning=True)
    if not comparison.covers_set_up:
        yield Untested("fitted_on_data", _ONLY_BY_LOADER)
    if reference.trace.unreadable:
        names = ", ".join(_as_shown(reference.trace.unreadable)[:_MOST_NAMED])
        text = f"{names} could not be read; return its values as arrays"
        yield Untested("fitted_on_data", Gap.undecided(text))
    if comparison.declared:
        text = f"{_listed(comparison.declared)}: declared, so not tested. Its ε adds to the run's."
        yield Remark("declared", text)
    yield from _unnoised_numbers(reference, comparison.twin)


def unseen(reference: Twin) -> list[Note]:
    """What the twin runs did not get to, since we stopped them."""
    if not reference.trace.stopped_early:
        return []
    text = (
        f"What goes around the private step later than the {reference.trace.steps} steps that "
        "the twin runs took"
    )
    if reference.run.shortens_epochs:
        text += f", in epochs cut to {SHORT_EPOCH} updates"
    return [Note(f"{text}.", "beyond_twins")]


def _leak(leaks: Differences, steps: int) -> Finding:
    """One finding for values that begin to differ together. It names the first cause among them."""
    if LAST_STEP in leaks:
        causes = [LAST_STEP]
    else:
        lowest = min(each.role for each in leaks.values())
        causes = [name for name, each in leaks.items() if each.role is lowest]
    step, _, role = leaks[causes[0]]
    kind, effect = _FINDINGS[role]
    first, *others = _as_shown(causes)
    message = (
        f"{first} {effect}: it differs {_when(step)} between twin runs whose private steps "
        "released noise alone"
    )
    if others:
        message += f", with {_listed(others)}"
    return Finding(kind, steps if step is None else step, message)


def _when(step: int | None) -> str:
    if step is None:
        return "after training"
    return f"from step {step}" if step else "before step 1"


def _fitted(fitted: Differences) -> Finding:
    if list(fitted) == [RECORDS]:
        message = (
            "one changed record changes nearly all of the training records, as when a scaler "
            "is fitted on the raw data"
        )
    else:
        message = f"one changed record changes {_listed(fitted)}, and no noise hides that"
    return Finding("fitted_on_data", 0, message)


def _with_advice(finding: Finding, option: str) -> Finding:
    advice = f"If it comes from a private mechanism of its own, name it in {option}."
    return replace(finding, remedy=f"{finding.remedy} {advice}")


def _unrepeatable(values: Differences) -> list[Untested]:
    text = (
        f"runs on the same data differ in {_listed(values)}, by randomness that cannot be seeded "
        "or by the clock"
    )
    kinds: set[str] = set()
    for difference in values.values():
        kinds.update(_NOT_TESTED[difference.role])
        if not difference.step:
            kinds.add("fitted_on_data")
    gap = Gap.failed(text, Code.NOT_REPEATABLE)
    return [Untested(kind, gap) for kind in KINDS if kind in kinds]


def _unnoised_numbers(reference: Twin, twin: Twin) -> Iterator[Remark]:
    usual = _printed_numbers(reference.output)
    changed = _printed_numbers(twin.output)
    if twin.stopped_at_leak:
        usual = usual[: len(changed)]
    lines = twin.trace.unnoised_lines[:_MOST_NAMED]
    if usual == changed and not lines:
        return
    verb = "reads" if usual == changed else "prints"
    where = f", at {', '.join(lines)}" if lines else ""
    text = (
        f"the program {verb} unnoised numbers such as the training loss{where}. No promise "
        "covers them, so keep its logs as private as the data."
    )
    yield Remark("raw_values", text)


def _printed_numbers(output: str) -> list[str]:
    return re.findall(r"\d\.\d+", _TIMES.sub("", output))


def _as_shown(names: Iterable[str]) -> list[str]:
    """Without the parts that may quote a record. Names that are then alike count once."""
    return list(dict.fromkeys(map(shown, names)))


def _listed(found: Iterable[str]) -> str:
    """A few of the names, from as many different objects as there are."""
    names = _as_shown(found)
    names.sort(key=lambda name: name.startswith(("the shape of", "the parts of")))
    first_of_owner: dict[str, str] = {}
    for name in names:
        owner = name.split()[-1].rpartition(".")[0]
        first_of_owner.setdefault(owner or name, name)
    chosen = list(dict.fromkeys([*first_of_owner.values(), *names]))[:_MOST_NAMED]
    if len(names) > len(chosen):
        return f"{', '.join(chosen)} and {len(names) - len(chosen)} more"
    if len(chosen) == 1:
        return chosen[0]
    return f"{', '.join(chosen[:-1])} and {chosen[-1]}"
