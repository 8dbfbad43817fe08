"""A sweep's runs in groups that differ only in their seeds, and each group's means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fdp_torch.errors import InputError
from fdp_torch.studies.outcomes import wilson_interval
from fdp_torch.sweep_report.intervals import Mean, mean_of, pooled_mean
from fdp_torch.sweep_report.runs import Run, Value, in_order
from fdp_torch.sweep_report.swept import stored_names, swept_names, typed_names

_TRAINING_METRICS = ("claimed_epsilon", "audited_epsilon", "test_accuracy")


@dataclass(frozen=True)
class Group:
    """Finished runs that share the swept ``settings``."""

    settings: dict[str, Value]
    runs: list[Run]

    @property
    def violations(self) -> int:
        return sum(run.metrics.get("verdict") == "violation" for run in self.runs)

    @property
    def trials(self) -> int:
        return int(sum(self._numbers("trials")))

    @cached_property
    def means(self) -> dict[str, Mean]:
        """Those of the metrics that every run has, so that each is a mean of the same runs."""
        if self.runs[0].is_study:
            return self._means_of_trials()
        columns = {metric: self._numbers(metric) for metric in _TRAINING_METRICS}
        return {
            metric: mean_of(numbers)
            for metric, numbers in columns.items()
            if len(numbers) == len(self.runs)
        }

    def _numbers(self, metric: str) -> list[float]:
        return [number for run in self.runs if (number := run.number(metric)) is not None]

    def _means_of_trials(self) -> dict[str, Mean]:
        """The trials of all seeds are independent, so they count as one sample."""
        rate = sum(self._numbers("rejections")) / self.trials
        low, high = wilson_interval(rate, self.trials)
        counts = [int(count) for count in self._numbers("trials")]
        pairs = pooled_mean(counts, self._numbers("mean_samples"), self._numbers("sd_samples"))
        return {"rejection_rate": Mean(rate, (float(low), float(high))), "mean_samples": pairs}


@dataclass(frozen=True)
class Sweep:
    """What the tables and the figure show.

    Attributes:
        runs: all that were found.
        swept: the names of the settings in which the groups differ.
        averaged: the names of those in which the runs of a group differ.
        left_out: the runs that are in no group, each with the reason as its note.
    """

    runs: list[Run]
    swept: list[str]
    averaged: list[str]
    groups: list[Group]
    left_out: list[Run]

    @classmethod
    def of(cls, runs: list[Run], mean_over: Sequence[str] = ()) -> "Sweep":
        """Group the runs. ``mean_over`` names settings to treat like the seed."""
        if unknown := set(mean_over) - {*typed_names(runs), *stored_names(runs)}:
            raise InputError(f"no run has a setting {min(unknown)} to take the mean over")
        averaged = list(dict.fromkeys(["seed", *mean_over]))
        usable = [run for run in runs if _has_result(run)]
        _require_one_kind(usable)
        swept = swept_names(usable, averaged)
        groups: dict[tuple[Value, ...], list[Run]] = {}
        first_of: dict[tuple[Value, ...], Run] = {}
        left_out = []
        for run in runs:
            if not _has_result(run):
                left_out.append(run)
                continue
            first = first_of.setdefault(run.values([*swept, *averaged]), run)
            # A seed that ran twice gave one result, and would make the interval too narrow.
            if first is not run and run.value("seed") is not None:
                left_out.append(replace(run, note=f"it repeats the run in {first.folder}"))
                continue
            groups.setdefault(run.values(swept), []).append(run)
        ordered = [
            Group(dict(zip(swept, values, strict=True)), groups[values])
            for values in sorted(groups, key=lambda values: tuple(map(in_order, values)))
        ]
        return cls(runs, swept, averaged, ordered, left_out)

    @property
    def counted(self) -> list[Run]:
        return [run for group in self.groups for run in group.runs]

    @property
    def is_of_studies(self) -> bool:
        return (self.counted or self.runs)[0].is_study

    @property
    def claim_word(self) -> str:
        """What the claimed ε is called. One that nobody has stated is only accounted."""
        sources = {run.metrics.get("claim_source") for run in self.counted} - {None}
        if "accounted" not in sources:
            return "promised"
        return "accounted" if len(sources) == 1 else "promised or accounted"

    def has(self, metric: str) -> bool:
        return any(metric in group.means for group in self.groups)


def _has_result(run: Run) -> bool:
    if run.state != "finished":
        return False
    if run.is_study or run.metrics["verdict"] == "violation":
        return True
    # An audit without a claim is inconclusive too, but its bounds stand.
    is_in_doubt = run.metrics["verdict"] == "inconclusive" and run.note is not None
    return run.audited is not None and not is_in_doubt


def _require_one_kind(runs: Sequence[Run]) -> None:
    examples = {run.is_study: run.folder for run in reversed(runs)}
    if len(examples) > 1:
        raise InputError(
            f"one table cannot hold both a study ({examples[True]}) and a training or an audit "
            f"({examples[False]}); name a folder that has only one kind"
        )
