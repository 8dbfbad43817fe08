"""One stored run, as a sweep's report sees it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from fdp_torch.sequential.audited import Audited
from fdp_torch.storage.earlier_options import EARLIER_VALUES

Value = str | int | float | bool | None

# The setting that stands for a training's records: "A" for the first data set found, and so on.
DATA_CONTENTS = "data.contents"


@dataclass(frozen=True)
class Run:
    """A training, an audit, or a study's trials of one claim.

    Attributes:
        folder: its path within the sweep.
        state: "finished", "unfinished" or "failed".
        note: why it has no result, or what its audit found.
        overrides: what its command set, by dotted name.
        settings: what it is stored with, by dotted name.
        options: all options of its job, which also hold those that it does not store.
        audited: the bound that its ``audited_epsilon`` is.
    """

    folder: str
    state: str
    is_study: bool = False
    note: str | None = None
    overrides: Mapping[str, Value] = field(default_factory=dict)
    settings: Mapping[str, Value] = field(default_factory=dict)
    options: Mapping[str, Value] = field(default_factory=dict)
    metrics: Mapping[str, Value] = field(default_factory=dict)
    audited: Audited | None = None

    def value(self, name: str) -> Value:
        """A setting, whether or not this run's command names it."""
        for source in self.settings, self.overrides, self.options:
            if name in source:
                return source[name]
        # Choosing a group, as in method=betting, sets its name or its kind.
        for key in f"{name}.name", f"{name}.kind":
            if key in self.settings or key in self.options:
                return self.value(key)
        # Stored settings that lack an option are older than it.
        return EARLIER_VALUES.get(name) if self.settings else None

    def values(self, names: Iterable[str]) -> tuple[Value, ...]:
        return tuple(map(self.value, names))

    def number(self, metric: str) -> float | None:
        value = self.metrics.get(metric)
        return value if isinstance(value, int | float) else None


def is_number(value: Value) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def in_order(value: Value) -> tuple[int, float, str]:
    """A key that sorts numbers by size, then text, and then a setting that is not set."""
    if isinstance(value, int | float):
        return 0, value, ""
    return (2, 0, "") if value is None else (1, 0, value)


def shown(value: Value) -> str:
    """A setting's value as it is typed on the command line."""
    if value is None:
        return "not set"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)
