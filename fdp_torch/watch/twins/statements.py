"""A `Comparison` of twin runs in the words of a report: findings, gaps and remarks.

Values are named, and never quoted. A part of a name that may be made of a record shows as ``*``.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import json
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from fdp_torch.records.vocabulary import shown
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.sequential.notes import Note
from fdp_torch.watch.twins.baselines import Judgement
from fdp_torch.watch.twins.comparison import Comparison, is_declared
from fdp_torch.watch.twins.differences import Differences, differences, earliest
from fdp_torch.watch.twins.loop import SHORT_EPOCH
from fdp_torch.watch.twins.saved import only_saved, saved_beside_modules
from fdp_torch.watch.twins.series import KINDS, KINDS_IN_TRAINING, Twin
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
    Role.SAVED: ("fitted_on_data",),
}
ONLY_BY_LOADER = Gap.not_offered(
    "the data could be changed only as the loader gives it, and not before"
)
_CUT_SHORT = Gap.not_offered(
    "the twin runs could be compared only until another mechanism's value reached the weights",
    Code.HIDDEN,
)
_MOST_NAMED = 3
_MOST_DECLARED = 8
# A declaration may leave these out, and then holds for each DP optimizer and each save.
_NOT_IN_PATTERN = re.compile(r"^the ((shape|parts) of )?| of DP optimizer \d+$| \(save \d+\)$")
# Clock times, durations and rates, which differ between any two runs.
_TIMES = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?|[\d.]+ ?(\w*/s|s/\w+|m?s|secs?|seconds|min)\b")


def statements(comparison: Comparison, reference: Twin, use: str = "") -> Iterator[Statement]:
    """All that a comparison has to say, the blocking gaps first.

    Args:
        comparison: of twins with the ``reference`` run.
        reference: the run on the program's own data.
        use: why a model that is trained with no noise is no mere baseline, if that is known.
    """
    option = "declared=[…]" if reference.run.is_function else "--declare"
    if comparison.leaks:
        yield with_advice(_leak(comparison.leaks, reference.trace.steps, use), option)
    if comparison.fitted:
        yield with_advice(_fitted(comparison.fitted, reference), option)
    if comparison.unrepeatable:
        yield from _unrepeatable(comparison.unrepeatable, reference)
    if comparison.noised:
        gap = noised(comparison.noise_lines, is_function=reference.run.is_function)
        yield from _not_tested(comparison.noised, gap)
    if comparison.is_cut_short:
        yield from (Untested(kind, _CUT_SHORT) for kind in KINDS_IN_TRAINING)
    if comparison.undecided:
        text = (
            f"the data changes {listed(comparison.undecided)}. That is a leak unless it comes "
            "from a private mechanism of its own, which twin runs cannot tell; if it does, name "
            f"it in {option}"
        )
        yield Untested("fitted_on_data", Gap.undecided(text))
        if not (comparison.leaks or comparison.fitted):
            yield Remark("depends_on_data", f"{text}.", warning=True)
    if not comparison.covers_set_up:
        yield Untested("fitted_on_data", ONLY_BY_LOADER)
    if reference.trace.unreadable:
        names = ", ".join(_as_shown(reference.trace.unreadable)[:_MOST_NAMED])
        text = f"{names} could not be read; return its values as arrays"
        yield Untested("fitted_on_data", Gap.undecided(text))
    if comparison.declared:
        yield on_declared(comparison.declared)
    yield from _unnoised_numbers(reference, comparison.twin)


def noised(lines: Mapping[str, str], *, is_function: bool) -> Gap:
    """For values that follow the data and the program's own noise, given that noise's lines."""
    where = ", ".join(list(dict.fromkeys(lines.values()))[:_MOST_NAMED])
    text = (
        f"the data changes {listed(lines)}, and so does noise that is drawn at {where}. The audit "
        "cannot measure that noise. If it makes a private mechanism whose ε is part of your "
        f"promise, say so with {_declaration(lines, is_function=is_function)}"
    )
    return Gap.failed(text, Code.UNDECIDED)


def on_declared(names: Iterable[str]) -> Remark:
    """For values that follow the data, and come from private mechanisms as the user has said."""
    text = f"{listed(names)}: declared, so not tested. Its ε adds to the run's."
    return Remark("declared", text)


def on_baselines(plain: Judgement, declared: Sequence[str], reference: Twin) -> Iterator[Statement]:
    """For models that are trained with no noise, and were not seen to reach any output."""
    models = [name for name in plain.models if not is_declared(name, declared)]
    if known := [name for name in plain.models if name not in models]:
        yield Remark("declared", f"{listed(known)}: declared, so not tested.")
    if not models:
        return
    declaration = _declaration(models, is_function=reference.run.is_function)
    where = f" at {plain.line}," if plain.line else ""
    fact = f"the private data trains {listed(models)}{where} with no clipping or noise"
    if plain.gap is not None:
        text = (
            f"{fact}, and it is not known whether that is saved, since {plain.gap.text}. If it "
            f"is a baseline that stays private, say so with {declaration}"
        )
        yield Untested("second_model", Gap.failed(text, plain.gap.code))
        return
    text = (
        f"{fact}. That is taken for a baseline, since it is neither saved nor used by the private "
        f"training. No promise covers it or its metrics. To confirm that, use {declaration}"
    )
    yield Remark("baseline", f"{text}.", warning=True)


def unseen(comparison: Comparison, reference: Twin) -> Iterator[Note]:
    """What the twin runs have passed over, and what they did not get to since we stopped them."""
    saved = only_saved(differences(reference.trace, comparison.twin.trace))
    unjudged = saved_beside_modules(reference.trace) - comparison.judged
    passed_over = [name for name in saved if name in unjudged]
    if passed_over:
        yield Note(
            f"Whether these saved values are private: {listed(passed_over)}. They follow the data, "
            "and were taken for logs, metrics or working copies. Do not release them.",
            "saved_logs",
        )
    change = comparison.twin.run.change
    if change is not None and change.identifiers:
        yield Note(
            "What is made of the records' identifiers. Twin runs left those as they are, since the "
            "program refuses repeated ones.",
            "identifiers",
        )
    if reference.trace.stopped_early:
        text = (
            f"What goes around the private step later than the {reference.trace.steps} steps that "
            "the twin runs took"
        )
        if reference.run.shortens_epochs:
            text += f", in epochs cut to {SHORT_EPOCH} updates"
        yield Note(f"{text}.", "beyond_twins")


def _leak(leaks: Differences, steps: int, use: str) -> Finding:
    """One finding for values that begin to differ together. It names the first cause among them."""
    causes = _causes(leaks)
    step, _, role = leaks[causes[0]]
    kind, effect = _FINDINGS[role]
    first, *others = _as_shown(causes)
    message = (
        f"{first} {effect}: it differs {_when(step)} between twin runs whose private steps "
        "released noise alone"
    )
    if others:
        message += f", with {listed(others)}"
    if use and role is Role.PLAIN_PARAMETER:
        message += f". It is no mere baseline, since {use}"
    return Finding(kind, steps if step is None else step, message)


def _causes(values: Differences) -> list[str]:
    """Of values that begin to differ together, those from which the others may follow."""
    if LAST_STEP in values:
        return [LAST_STEP]
    lowest = min(each.role for each in values.values())
    return [name for name, each in values.items() if each.role is lowest]


def _when(step: int | None) -> str:
    if step is None:
        return "after training"
    return f"from step {step}" if step else "before step 1"


def _fitted(fitted: Differences, reference: Twin) -> Finding:
    message = f"one changed record changes {listed(fitted)}, and no noise hides that"
    if line := reference.trace.save_lines.get(next(iter(fitted))):
        message += f". It is saved at {line}"
    return Finding("fitted_on_data", 0, message)


def with_advice(finding: Finding, option: str) -> Finding:
    advice = f"If it comes from a private mechanism of its own, name it in {option}."
    return replace(finding, remedy=f"{finding.remedy} {advice}")


def _unrepeatable(values: Differences, reference: Twin) -> list[Untested]:
    text = (
        f"runs on the same data differ in {listed(values)}, by randomness that cannot be seeded "
        "or by the clock"
    )
    causes = _causes(earliest(values))
    if values[causes[0]].role is not Role.PRIVATE_PARAMETER:
        declaration = _declaration(causes, is_function=reference.run.is_function)
        text += f". If that is the noise of a private mechanism, say so with {declaration}"
    return _not_tested(values, Gap.failed(text, Code.NOT_REPEATABLE))


def _not_tested(values: Differences, gap: Gap) -> list[Untested]:
    kinds: set[str] = set()
    for difference in values.values():
        kinds.update(_NOT_TESTED[difference.role])
        if not difference.step:
            kinds.add("fitted_on_data")
    return [Untested(kind, gap) for kind in KINDS if kind in kinds]


def _declaration(names: Iterable[str], *, is_function: bool) -> str:
    """What to type. A model stands for its many tensors."""
    patterns = list(dict.fromkeys(_NOT_IN_PATTERN.sub("", name) for name in _as_shown(names)))
    while len(patterns) > _MOST_NAMED:
        owners = list(dict.fromkeys(map(_owner_of, patterns)))
        if owners == patterns:
            break
        patterns = owners
    if is_function:
        return f"declared={json.dumps(patterns[:_MOST_DECLARED], ensure_ascii=False)}"
    return " ".join(f"--declare {shlex.quote(each)}" for each in patterns[:_MOST_DECLARED])


def _owner_of(name: str) -> str:
    """The object or the file of which it is a part. All of a result is never declared."""
    if " in " in name:
        return name.rpartition(" in ")[2]
    owner = name.rpartition(".")[0]
    return name if owner in ("", "result") else owner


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


def listed(found: Iterable[str]) -> str:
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
