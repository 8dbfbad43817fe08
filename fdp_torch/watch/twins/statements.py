"""A comparison of twin runs, in the words of a report."""

from collections.abc import Iterator

from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.sequential.notes import Note
from fdp_torch.watch.twins.comparison import Comparison, Differences
from fdp_torch.watch.twins.run import EPOCH
from fdp_torch.watch.twins.trace import KINDS, RECORDS, STOP, Role

_EFFECTS = {
    Role.SKIPS: ("skipped_step", "depends on their records"),
    Role.SCHEDULE: ("schedule", "follows the raw data"),
    Role.TRAINED: ("second_model", "is trained on the private data with no clipping or noise"),
    Role.STATE: ("unnoised_state", "is set from the private data with no clipping or noise"),
    Role.PRIVATE: ("update", "gets the private data beside its noised gradient"),
    Role.RETURNED: ("unnoised_state", "holds unnoised values from the training's batches"),
}
# What is not tested if a value of this role differs by chance.
_UNTESTED = {
    Role.SKIPS: ("schedule",),
    Role.SCHEDULE: ("schedule",),
    Role.TRAINED: ("second_model",),
    Role.STATE: ("second_model", "unnoised_state"),
    Role.PRIVATE: KINDS,
    Role.RETURNED: ("fitted_on_data",),
}
_MOST_NAMED = 3


def _listed(found: Differences) -> str:
    """A few names, from as many different objects as there are."""
    names = sorted(found, key=lambda name: name.startswith(("the shape of", "the parts of")))
    by_owner: dict[str, str] = {}
    for name in names:
        by_owner.setdefault(name.split()[-1].rpartition(".")[0] or name, name)
    shown = list(dict.fromkeys([*by_owner.values(), *names]))[:_MOST_NAMED]
    more = len(names) - len(shown)
    if more or len(shown) == 1:
        return ", ".join(shown) + f" and {more} more" * bool(more)
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def _in_training(found: Differences, steps: int, declare: str) -> Finding:
    """Of values that begin to differ together, the cause is the one that the loop decides first."""
    role = min((each.role for each in found.values()), key=list(Role).index)
    chosen = {name: each for name, each in found.items() if each.role is role}
    if STOP in found:
        role, chosen = Role.SCHEDULE, {STOP: found[STOP]}
    (kind, effect), step = _EFFECTS[role], next(iter(chosen.values())).step
    when = "after training" if step is None else f"from step {step}" if step else "before step 1"
    first, *others = chosen
    beside = f", with {_listed({name: chosen[name] for name in others})}" if others else ""
    message = (
        f"{first} {effect}: it differs {when} between twin runs whose private steps released "
        f"noise alone{beside}"
    )
    finding = Finding(kind, steps if step is None else step, message)
    return Finding(kind, finding.step, message, remedy=f"{finding.remedy} {declare}")


def statements(comparison: Comparison, option: str) -> Iterator[Statement]:
    """``option`` is how the user declares a value."""
    first = comparison.first
    declare = f"If it comes from a private mechanism of its own, name it in {option}."
    if comparison.in_training:
        yield _in_training(comparison.in_training, first.steps, declare)
    if fitted := comparison.fitted:
        message = f"one changed record changes {_listed(fitted)}, and no noise hides that"
        if list(fitted) == [RECORDS]:
            message = (
                "one changed record changes nearly all of the training records, as when a scaler "
                "is fitted on the raw data"
            )
        finding = Finding("fitted_on_data", 0, message)
        yield Finding(finding.check, 0, message, remedy=f"{finding.remedy} {declare}")
    yield from comparison.failures
    if unstable := comparison.unstable:
        reason = (
            f"runs on the same data differ in {_listed(unstable)}, by randomness that cannot be "
            "seeded or by the clock"
        )
        kinds = {kind for each in unstable.values() for kind in _UNTESTED[each.role]}
        if not all(each.step for each in unstable.values()):
            kinds.add("fitted_on_data")
        gap = Gap.failed(reason, Code.NOT_REPEATABLE)
        yield from (Untested(kind, gap) for kind in KINDS if kind in kinds)
    if comparison.unsure:
        text = (
            f"the data changes {_listed(comparison.unsure)}. That is a leak unless it comes from a "
            "private mechanism of its own, which twin runs cannot tell; if it does, name it in "
            f"{option}"
        )
        yield Untested("fitted_on_data", Gap.undecided(text))
        if not (comparison.in_training or fitted):
            yield Remark("depends_on_data", f"{text}.", warning=True)
    if not comparison.covers_set_up:
        reason = "the data could be changed only as the loader gives it, and not before"
        yield Untested("fitted_on_data", Gap.not_offered(reason))
    if first.not_compared:
        names = ", ".join(first.not_compared[:_MOST_NAMED])
        yield Untested(
            "fitted_on_data",
            Gap.undecided(f"{names} could not be read; return its values as arrays"),
        )
    if comparison.declared:
        text = f"{_listed(comparison.declared)}: declared, so not tested. Its ε adds to the run's."
        yield Remark("declared", text)
    if comparison.raw_places or comparison.prints_them:
        places = f", at {', '.join(comparison.raw_places[:_MOST_NAMED])}" * bool(
            comparison.raw_places
        )
        does = "prints" if comparison.prints_them else "reads"
        text = (
            f"the program {does} unnoised numbers such as the training loss{places}. No promise "
            "covers them, so keep its logs as private as the data."
        )
        yield Remark("raw_values", text)


def beyond_reach(comparison: Comparison) -> list[str]:
    """What these twin runs did not get to."""
    if not comparison.first.is_cut:
        return []
    text = (
        f"What goes around the private step later than the {comparison.first.steps} steps that the "
        "twin runs took"
    )
    if comparison.is_shortened:
        text += f", in epochs cut to {EPOCH} updates"
    return [Note(f"{text}.", "beyond_twins")]
