"""The swept setting along the bottom of a sweep's figure."""

import itertools
import math
import textwrap
from dataclasses import dataclass

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from fdp_torch.errors import InputError
from fdp_torch.sweep_report.columns import heading_of
from fdp_torch.sweep_report.runs import Value, in_order, is_number, shown
from fdp_torch.sweep_report.sweep import Group, Sweep

_PRIVACY_SETTINGS = (
    "privacy.target_epsilon",
    "claim.epsilon",
    "privacy.noise_multiplier",
    "claim.mu",
)
_MOST_TICKS = 8
_LOGARITHMIC_FROM = 20


def drawable(text: str, width: int) -> str:
    """The text in up to three lines, with the code point of any character that the font lacks."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    known = "".join(
        character if font.get_char_index(ord(character)) else f"[U+{ord(character):04X}]"
        for character in " ".join(text.split())
    )
    return textwrap.fill(known, width, max_lines=3, placeholder="…")


@dataclass(frozen=True)
class Axis:
    """The setting along the bottom, and its values in order. Numbers lie where they belong."""

    name: str | None
    values: list[Value]

    @classmethod
    def of(cls, sweep: Sweep, name: str | None) -> "Axis":
        values = {group.settings[name] if name else None for group in sweep.groups}
        return cls(name, sorted(values, key=in_order))

    @property
    def numbers(self) -> list[float]:
        """The values, if all are finite numbers."""
        numbers = [float(value or 0) for value in self.values if is_number(value)]
        is_numeric = len(numbers) == len(self.values) and all(map(math.isfinite, numbers))
        return numbers if is_numeric else []

    @property
    def is_logarithmic(self) -> bool:
        numbers = self.numbers
        return len(numbers) > 2 and 0 < numbers[0] * _LOGARITHMIC_FROM <= numbers[-1]

    def places(self, groups: list[Group], shift: float) -> list[float]:
        """Where the groups stand. ``shift`` sets those of one category side by side."""
        positions = self.numbers or [index + shift for index in range(len(self.values))]
        place = dict(zip(self.values, positions, strict=True))
        return [place[group.settings[self.name] if self.name else None] for group in groups]

    def draw(self, axes: Axes) -> None:
        if self.name is None:
            axes.set(xticks=[], xlim=(-0.5, 0.5))
            return
        axes.set_xlabel(drawable(heading_of(self.name), 45))
        if not self.numbers:
            self._name_categories(axes)
        elif self.is_logarithmic:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.xaxis.set_minor_locator(NullLocator())
        if self._has_room_for_each_number():
            axes.set_xticks(self.numbers, [f"{number:g}" for number in self.numbers])

    def _has_room_for_each_number(self) -> bool:
        spots = [math.log(number) if self.is_logarithmic else number for number in self.numbers]
        gaps = [right - left for left, right in itertools.pairwise(spots)]
        return bool(gaps) and min(gaps) * _MOST_TICKS >= sum(gaps)

    def _name_categories(self, axes: Axes) -> None:
        ticks = range(0, len(self.values), math.ceil(len(self.values) / (2 * _MOST_TICKS)))
        labels = [drawable(shown(self.values[tick]), 24) for tick in ticks]
        if max(map(len, labels)) * len(labels) > 36:
            axes.set_xticks(ticks, labels, rotation=40, ha="right", rotation_mode="anchor")
        else:
            axes.set_xticks(ticks, labels)
        axes.set_xlim(-0.5, len(self.values) - 0.5)


def choose_axis(sweep: Sweep, name: str | None) -> Axis:
    """By default a numeric setting: one that decides the privacy, or the one with most values."""
    if name is not None and name not in sweep.swept:
        swept = ", ".join(sweep.swept) or "no setting but the seed"
        raise InputError(f"{name} cannot be the figure's axis: the finished runs differ in {swept}")
    if name is not None or not sweep.swept:
        return Axis.of(sweep, name)
    return max(
        (Axis.of(sweep, swept) for swept in sweep.swept),
        key=lambda axis: (bool(axis.numbers), axis.name in _PRIVACY_SETTINGS, len(axis.values)),
    )
