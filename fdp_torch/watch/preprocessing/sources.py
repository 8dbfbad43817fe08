"""Which tables may hold the private records, and which of their records to change.

What the reference run has read comes in. `Source`s go out, the likeliest first. Whether one really
is private shows only when it is changed.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fdp_torch.watch.twins.inputs.profile import generator
from fdp_torch.watch.twins.inputs.recorder import Inputs
from fdp_torch.watch.twins.inputs.tables import Table

_HELD_OUT = re.compile(
    r"test|(?<![a-z])(e?val|valid|validation|dev|public)(?![a-z])", re.IGNORECASE
)
# Oversampling seldom makes a table twenty times as long. A shorter one holds bounds or names.
_MOST_ROWS_A_RECORD = 20
# A fiftieth of the records moves a median by a hundredth of all, past the ties of whole ages. An
# effect on other rows shows once they outnumber the changed records that are held out.
_SHARE_CHANGED = 0.02
_LEAST_CHANGED = 16
_MOST_CHANGED = 512


@dataclass(frozen=True)
class Source:
    """Tables whose rows belong to the same records, such as one of features and one of labels.

    Attributes:
        pool: the records of all tables of this form, from which the rows may have been chosen.
    """

    tables: Sequence[Table]
    pool: int

    @property
    def records(self) -> int:
        return self.tables[0].address.records

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(table.name for table in self.tables))

    def is_in(self, path: str) -> bool:
        """Whether one of its files is ``path``, or lies in that folder."""
        return any(Path(table.address.path).is_relative_to(path) for table in self.tables)

    def rows_to_change(self, label_classes: frozenset[int], seed: int) -> list[int]:
        """Those of the rarest label first, since they get copied. The last hold greatest values."""
        count = int(np.clip(_SHARE_CHANGED * self.records, _LEAST_CHANGED, _MOST_CHANGED))
        count = min(count, self.records // 4)
        rare = [each for table in self.tables for each in table.rare_classes]
        of_labels = [each for each in rare if each.classes in label_classes] or rare
        rarity = generator(seed).random(self.records)
        # Labels mostly stand in the last column, so that one counts twice.
        for each in [*of_labels, *of_labels[-1:]]:
            rarity[each.rows] += 1

        tops: list[int] = []
        for rows in (rows for table in self.tables for rows in table.top_rows):
            if len(tops) + len(rows) <= count // 2:
                tops += rows.tolist()
        # A header may have been read as the first record.
        rarest = 1 + np.argsort(-rarity[1:])[: count - len(tops)]
        return list(dict.fromkeys([*rarest.tolist(), *tops]))


def sources_in(inputs: Inputs) -> list[Source]:
    """Those that are long enough for the first training's rows."""
    rows = inputs.rows[0].size
    tables = list(inputs.tables.values())
    groups: list[list[Table]] = []
    for table in tables:
        if _MOST_ROWS_A_RECORD * table.address.records < rows:
            continue
        group = next((each for each in reversed(groups) if _belongs_to(table, each)), None)
        if group is None:
            groups.append([table])
        else:
            group.append(table)

    def unlikeliness(group: list[Table]) -> tuple[bool, bool, bool, bool, int]:
        first = group[0]
        surplus = first.address.records - rows
        # A single column by itself may list the rows of a split.
        is_single = len(group) == first.width == 1
        return first.is_fresh, _is_held_out(first), is_single, surplus < 0, abs(surplus)

    sources = []
    for group in sorted(groups, key=unlikeliness):
        widest = max(group, key=lambda table: table.width)
        alike = [each for each in tables if each is widest or _may_be_pooled(each, widest)]
        sources.append(Source(group, pool=sum(each.address.records for each in alike)))
    return sources


def _is_held_out(table: Table) -> bool:
    return bool(_HELD_OUT.search(f"{table.name} {table.address.part}"))


def _belongs_to(table: Table, group: list[Table]) -> bool:
    """A second table of the same width holds other records, unless each is a single column."""
    first = group[0]
    if table.address.records != first.address.records or table.is_fresh != first.is_fresh:
        return False
    is_more_of_the_same = table.width > 1 and any(each.width == table.width for each in group)
    return _is_held_out(table) == _is_held_out(first) and not is_more_of_the_same


def _may_be_pooled(table: Table, other: Table) -> bool:
    if table.width == 1 and table.address.records == other.address.records:
        return False
    return table.width == other.width and table.is_fresh == other.is_fresh
