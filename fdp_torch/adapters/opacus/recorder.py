"""Turning a step that the follower has seen, in each process, into one step record."""

import contextlib
import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fdp_torch.adapters.digest import digest_of
from fdp_torch.adapters.opacus.batches import Batches
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.replicas import ReplicaCount
from fdp_torch.adapters.opacus.step import Route, Step
from fdp_torch.adapters.opacus.unmet_needs import UnmetNeeds
from fdp_torch.adapters.peers import Peers
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.monitor.abilities import Records
from fdp_torch.monitor.record import Draws, StepRecord
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.monitor.wealth import Array

Summary = dict[str, Any]
"""What a process tells the others of a step, in JSON's values."""

_OF_ALL_PROCESSES = ("noise", "clipped", "applied", "weights", "sizes", "draws")


def agree(summaries: Sequence[Summary | None]) -> bool:
    """Whether every process has seen the same step at the same entries, so that samples add up."""
    first = summaries[0]
    return all(each and first and each["layout"] == first["layout"] for each in summaries)


class Recorder:
    """`summarise` a step, exchange the summaries, and then make its `record`."""

    def __init__(
        self,
        gradients: Gradients,
        batches: Batches,
        data: Records,
        finder: ModelFinder,
        peers: Peers,
        audit: RunAudit,
        unmet: UnmetNeeds,
    ) -> None:
        self._gradients, self._batches, self._data, self._finder = gradients, batches, data, finder
        self._peers, self._audit, self._unmet = peers, audit, unmet
        self._replicas = ReplicaCount(gradients.optimizer)
        self._names: tuple[str, ...] = ()
        self._digest: int | None = None
        self._draws: Draws | None = None

    def summarise(self, step: Step) -> Summary:
        audit, number = self._audit, self._audit.journal.step
        self._draws, records = self._batches.of_update(step, number)
        summary: Summary = {"records": records, "rows": sum(step.parts) if step.parts else None}
        is_parallel = self._peers.count > 1
        if self._digest is None and (is_parallel or self._replicas.is_needed):
            self._digest = -1 - self._peers.rank
            with contextlib.suppress(Exception):
                self._digest = digest_of(self._data)
        summary |= {"data": self._digest, "size": len(self._data), "share": self._batches.own_share}
        if not is_parallel:
            return summary | {"layout": [number]}
        if self._draws is not None:
            summary["used"] = [index for batch in self._draws.used for index in batch.tolist()]
        canaries = zlib.crc32(
            audit.canaries.coordinates.numpy().tobytes() + step.took_part.tobytes()
        )
        shape = [number, int(audit.coordinates.edges[-1]), step.route.name, step.phase.name]
        return summary | {"layout": [*shape, step.injected, canaries]}

    def record(
        self, step: Step, rows: Array, summaries: Sequence[Summary], obstacle: str | None
    ) -> StepRecord:
        """With an ``obstacle``, the other processes' samples and summaries are missing."""
        audit, gradients, unmet = self._audit, self._gradients, self._unmet
        fields: dict[str, Any] = {}
        if obstacle is None:
            read_noise = self._peers.count == 1 and not unmet.is_noise_unreadable
            fields = step.vectors(rows, read_noise=read_noise) | self._batch(step, summaries)
        is_ruined = "clipped" in fields and not np.isfinite(fields["clipped"].sum())
        record = StepRecord(
            step=audit.journal.step,
            setup=audit.setup,
            noise_multiplier=step.noise_multiplier,
            max_grad_norm=step.max_grad_norm,
            sample_rate=step.rate,
            accounted_rate=step.rate,
            coordinates=step.coordinates,
            names=self._parameter_names(),
            present=step.present,
            took_part=step.took_part,
            injected=step.injected,
            precision=max(
                torch.finfo(kind).eps for kind in {p.dtype for p in gradients.parameters}
            ),
            divisor=step.divisor,
            kept_norm=step.kept_norm,
            clipping_inputs=step.clipping_inputs,
            some_rows_spoilt=is_ruined and gradients.some_rows_spoilt(),
            scaler_skipped=step.scaler_skipped,
            **fields,
        )
        if self._replicas.is_needed:
            data = None if self._batches.own_share else self._digest
            record = dataclasses.replace(record, replicas=self._replicas.after(record, data))
        if obstacle and not unmet.lost_steps:
            unmet.lost_steps = f"the noise of step {record.step} was not seen, because {obstacle}"
        lacking = dict.fromkeys(_OF_ALL_PROCESSES, obstacle) if obstacle else self._batches.unmet()
        unmet.note(step, record, lacking)
        return record

    def as_accounted(self, record: StepRecord, step: Step, sigma: float, rate: float) -> StepRecord:
        """The record with the σ and the rate that the accountant was told."""
        if (sigma, rate) == (record.noise_multiplier, record.accounted_rate):
            return record
        sizes = record.sizes
        if sizes is not None:
            populations = [trials // step.accumulated for trials in sizes.trials]
            sizes = self._batches.sizes(sizes.records, populations, step, rate)
        return dataclasses.replace(record, noise_multiplier=sigma, accounted_rate=rate, sizes=sizes)

    def _batch(self, step: Step, summaries: Sequence[Summary]) -> dict[str, Any]:
        """The record's fields on the batch."""
        rank, count = self._peers.rank, len(summaries)
        is_same_data = len({each["data"] for each in summaries}) == 1
        # Processes with the same records must split them, and those with their own need not.
        populations = [
            each["share"]
            or len(range(place, each["size"], count) if is_same_data else range(each["size"]))
            for place, each in enumerate(summaries)
        ]
        fields: dict[str, Any] = {}
        if self._draws is not None:
            others = [each for place, each in enumerate(summaries) if place != rank]
            own = summaries[rank]
            shared = [
                index
                for each in others
                if each["data"] == own["data"] or (own["share"] and each["size"] == own["size"])
                for index in each.get("used", ())
            ]
            elsewhere = np.array(shared, dtype=np.int64) if others else None
            fields["draws"] = dataclasses.replace(
                self._draws, population=populations[rank], elsewhere=elsewhere
            )
        records, rows = ([each[key] for each in summaries] for key in ("records", "rows"))
        if None not in records:
            fields["sizes"] = self._batches.sizes(records, populations, step, step.rate)
        if None not in rows and step.route is not Route.NO_NOISING:
            fields["rows"] = sum(rows)
            held = sum(rows) if self._gradients.is_sharded else rows[rank]
            fields["measured_sum"] = None if step.sum_norm is None else (step.sum_norm, held)
        return fields

    def _parameter_names(self) -> tuple[str, ...]:
        parameters = self._gradients.parameters
        if len(self._names) != len(parameters):
            known = self._finder.names()
            self._names = tuple(
                known.get(parameter, f"tensor {number} {tuple(parameter.shape)}")
                for number, parameter in enumerate(parameters)
            )
        return self._names
