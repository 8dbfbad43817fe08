"""Telling a baseline from a second model that leaks.

Both are trained on the private data with no noise. A *baseline* is only there to compare with: it
is not saved, it owes nothing to the private model, and nothing that is released owes anything to
it. To see that, the program is run to its end as it is, with other noise in its private steps, and
with the suspects' weights scrambled. What moves with the private noise is the private result.

A twin that shows plain training comes in, and a `Judgement` goes out.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from fdp_torch.results.gaps import Gap, GapError
from fdp_torch.watch.twins.comparison import is_declared
from fdp_torch.watch.twins.differences import differences, model_of, moments_apart
from fdp_torch.watch.twins.plain_training import SetAside
from fdp_torch.watch.twins.series import Series
from fdp_torch.watch.twins.trace import Role, Trace

# A saved array holds a model if it is exactly as large as the model or its largest tensor. Losses
# and accuracies are saved too, so any other must be larger than a long curve of those.
_LONGEST_CURVE = 2_000


@dataclass(frozen=True, kw_only=True)
class Judgement:
    """What the plain trainings are that follow the data.

    Attributes:
        models: their names.
        line: the user's line at which the first of them is updated, if that is known.
        set_aside: how to leave them out of further runs; None unless all are baselines.
        use: what makes one of them no baseline, as a clause, if that was seen.
        gap: why it is not known whether the baselines are saved at the program's end.
    """

    models: list[str] = field(default_factory=list)
    line: str = ""
    set_aside: SetAside | None = None
    use: str = ""
    gap: Gap | None = None


def judge_plain_training(series: Series, twin: Trace, declared: Sequence[str]) -> Judgement:
    """Makes three or four runs if ``twin`` shows plain training outside the private loop."""
    reference = series.reference.trace
    trainers = reference.timeline.trainers
    differing = differences(reference, twin)
    if all(is_declared(name, declared) for name in differing):
        return Judgement()
    names = [name for name in differing if name in trainers]
    suspects = frozenset(trainers[name] for name in names)
    if not reference.steps or not suspects or suspects & reference.plain.in_private_loop:
        return Judgement()
    models = list(dict.fromkeys(map(model_of, names)))
    earlier = series.reference.run.set_aside
    aside = replace(earlier, optimizers=earlier.optimizers | suspects)
    try:
        judgement = _judged(series.to_the_end(aside), suspects)
    except GapError:
        # Nothing speaks for them, so they are compared as any other model is.
        return Judgement()
    return replace(judgement, models=models, line=reference.plain.lines[min(suspects)])


def _judged(series: Series, suspects: frozenset[int]) -> Judgement:
    intact = series.reference.trace
    aside = series.reference.run.set_aside
    private_results = moments_apart(intact, series.with_other_private_noise(1))
    models = dict(aside.models)
    saved = set(aside.saved)
    for scrambled in _scrambled_runs(series, suspects):
        if use := _use(intact, scrambled, private_results):
            return Judgement(use=use)
        moved = differences(intact, scrambled)
        for name, difference in moved.items():
            if difference.role is Role.SAVED:
                saved.add(name)
            else:
                models.setdefault(model_of(name), difference.snapshot)
    aside = replace(aside, models=models, saved=frozenset(saved))
    if series.failures:
        return Judgement(set_aside=aside, gap=series.failures[0].gap)
    if intact.stopped_early:
        gap = Gap.failed("a further run did not get to the script's end in time")
        return Judgement(set_aside=aside, gap=gap)
    return Judgement(set_aside=aside)


def _scrambled_runs(series: Series, suspects: frozenset[int]) -> Iterator[Trace]:
    """Half of them at a time. If the program picks the best one, that loses in one of the runs."""
    numbers = sorted(suspects)
    for half in numbers[0::2], numbers[1::2]:
        if half:
            run = series.reference.run
            aside = replace(run.set_aside, scrambled=frozenset(half))
            yield series.repeat(replace(run, purpose="with a model scrambled", set_aside=aside))


def _use(intact: Trace, scrambled: Trace, private_results: set[tuple[str, int]]) -> str:
    """What the scrambled weights have reached of all that is released; empty if nothing."""
    if file := _saved_in(intact, scrambled):
        return f"it is saved {file}"
    if any(each.role is Role.RETURNED for each in differences(intact, scrambled).values()):
        return "what is returned depends on it"
    if intact.clipped_sums != scrambled.clipped_sums or intact.steps != scrambled.steps:
        return "the private training depends on it"
    shared = private_results & moments_apart(intact, scrambled)
    roles = {intact.timeline.roles.get(name) for name, _ in shared}
    if Role.PRIVATE_PARAMETER in roles:
        return "the private training depends on it"
    return "it is joined with the private model, or learns from it" if shared else ""


def _saved_in(intact: Trace, scrambled: Trace) -> str:
    """Where scrambled weights are saved. A file's name may hold an accuracy, so none is matched."""
    for path in scrambled.plain.files_with_weights:
        return f"in {os.path.basename(path)}"
    usual = {value.checksum for value in intact.saved.values()}
    for name, value in scrambled.saved.items():
        if value.checksum in usual:
            continue
        for largest, total in scrambled.plain.sizes:
            if value.size in (largest, total) or value.size >= max(largest, _LONGEST_CURVE):
                line = scrambled.save_lines[name]
                return f"at {line}" if line else "by the program"
    return ""
