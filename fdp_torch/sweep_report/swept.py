"""Which settings a sweep varied, and so which runs may be averaged.

The command line does not say it all: a config file or the data may have changed while the sweep
grew. So every stored setting is compared, and one is named only if no other tells those runs apart.
"""

from collections.abc import Collection, Hashable, Sequence

from fdp_torch.storage.run_settings import may_change
from fdp_torch.sweep_report.runs import DATA_CONTENTS, Run

# Where and how fast a run was computed.
_MACHINE = ("device", "processes", "shards", "versions.")


def typed_names(runs: Sequence[Run]) -> list[str]:
    """The settings that the command of any run names."""
    return list(dict.fromkeys(name for run in runs for name in run.overrides))


def stored_names(runs: Sequence[Run]) -> list[str]:
    return list(dict.fromkeys(name for run in runs for name in run.settings))


def _count(runs: Sequence[Run], labels: Sequence[Hashable], name: str) -> int:
    """Into how many groups the runs fall, by their labels and this setting."""
    return len({(label, run.value(name)) for label, run in zip(labels, runs, strict=True)})


def _tells_apart(runs: Sequence[Run], labels: Sequence[Hashable], name: str) -> bool:
    return _count(runs, labels, name) > len(set(labels))


def _follows_the_seed(runs: Sequence[Run], name: str, averaged: Collection[str]) -> bool:
    """Whether it is set to ``${seed}``, or is data that each seed makes or splits anew."""
    if name != DATA_CONTENTS:
        return all(run.value(name) == run.value("seed") is not None for run in runs)
    repeats = [run.values(averaged) for run in runs]
    contents = {run.value(name) for run in runs}
    return len(contents) == len(set(repeats)) == _count(runs, repeats, name)


def _is_incidental(name: str) -> bool:
    return may_change(name) or name.startswith(_MACHINE)


def swept_names(runs: Sequence[Run], averaged: Collection[str] = ("seed",)) -> list[str]:
    """The settings that tell these finished runs apart, other than those ``averaged`` over."""
    typed = typed_names(runs)
    varied = [
        name
        for name in dict.fromkeys([*typed, *stored_names(runs)])
        if name not in averaged
        and len({run.value(name) for run in runs}) > 1
        and not _follows_the_seed(runs, name, averaged)
    ]
    swept = [name for name in varied if name in typed and not _is_incidental(name)]
    for name in sorted(varied, key=_is_incidental):
        # One seed may have needed a smaller physical batch. That is no setting of its own,
        # unless the same seed also ran with the larger one.
        known = [*swept, *averaged] if _is_incidental(name) else swept
        if _tells_apart(runs, [run.values(known) for run in runs], name):
            swept.append(name)
    return swept
