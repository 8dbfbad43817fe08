"""Making the step record that the checks judge, from what each process has seen of a step.

Call `summarise`, let the processes pool their summaries, and then call `record`. The recorder also
knows which fields the latest record lacked, and why.
"""

import contextlib
import dataclasses
import math
import zlib
from collections.abc import Sequence

import numpy as np
import torch

from fdp_torch.adapters.digest import digest_of
from fdp_torch.adapters.opacus.batches import Batches
from fdp_torch.adapters.opacus.exchange import Pooled, Summary
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.replicas import ReplicaCount
from fdp_torch.adapters.opacus.step import Route, Step
from fdp_torch.adapters.opacus.tracker import Readings
from fdp_torch.adapters.opacus.unmet_needs import UnseenFields
from fdp_torch.adapters.opacus.vectors import Vectors, vectors_of
from fdp_torch.adapters.peers import Peers
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.monitor.abilities import Records
from fdp_torch.monitor.record import Draws, Sizes, StepRecord
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.monitor.wealth import Array


class Recorder:
    """Turns steps into records, one at a time.

    Attributes:
        unseen: why some fields of the records are None.
    """

    def __init__(
        self,
        gradients: Gradients,
        batches: Batches,
        data: Records,
        finder: ModelFinder,
        peers: Peers,
        audit: RunAudit,
    ) -> None:
        self._gradients = gradients
        self._batches = batches
        self._data = data
        self._finder = finder
        self._peers = peers
        self._audit = audit
        self.unseen = UnseenFields()
        self._replicas = ReplicaCount(gradients.optimizer)
        self._names: tuple[str, ...] = ()
        self._digest: int | None = None
        # This process's draws for the step that was last summarised.
        self._draws: Draws | None = None

    def summarise(self, step: Step) -> Summary:
        """Match the step with the sampler's draws, and say what the other processes must know."""
        size = len(self._data)
        # How many records a distributed sampler keeps to in this process; None for other samplers.
        share = self._batches.own_share
        batch = self._batches.of_update(step, population=share or size)
        self._draws = batch.draws
        is_parallel = self._peers.count > 1
        if self._digest is None and (is_parallel or self._replicas.is_needed):
            # A data set that cannot be read passes for no other.
            self._digest = -1 - self._peers.rank
            with contextlib.suppress(Exception):
                self._digest = digest_of(self._data)
        used = []
        if is_parallel and batch.draws is not None:
            used = [index for indices in batch.draws.used for index in indices.tolist()]
        return Summary(
            records=batch.records,
            rows=sum(step.parts) if step.parts else None,
            used=used,
            data=self._digest,
            size=size,
            share=share,
            layout=self._layout(step) if is_parallel else [],
        )

    def record(
        self,
        step: Step,
        readings: Readings,
        pooled: Pooled,
        *,
        tensor_norms: Array | None,
        accounted_steps: int | None,
    ) -> StepRecord:
        """The record of the step that was last summarised. `StepRecord` describes the options."""
        gradients = self._gradients
        summaries = pooled.summaries
        vectors = Vectors()
        if summaries:
            may_infer_noise = self._peers.count == 1 and not self.unseen.is_noise_unreadable
            vectors = vectors_of(step, readings.rows, may_infer_noise=may_infer_noise)
        clipped = vectors.clipped
        is_sum_non_finite = clipped is not None and not math.isfinite(clipped @ clipped)
        names = self._parameter_names()
        if tensor_norms is not None and len(tensor_norms) != len(names):
            # They were found before more tensors began to train.
            tensor_norms = None
        rows = _total_rows(step, summaries)
        populations = _populations(summaries)
        dtypes = {parameter.dtype for parameter in gradients.parameters}
        record = StepRecord(
            step=step.number,
            setup=self._audit.setup,
            noise_multiplier=step.noise_multiplier,
            max_grad_norm=step.max_grad_norm,
            sample_rate=step.rate,
            accounted_rate=step.rate,
            accounted_steps=accounted_steps,
            coordinates=step.coordinates,
            names=names,
            present=step.present,
            took_part=step.took_part,
            injected=step.injected,
            precision=max([torch.finfo(dtype).eps for dtype in dtypes]),
            divisor=step.divisor,
            clipped=clipped,
            noised=vectors.noised,
            unclipped=vectors.unclipped,
            applied=vectors.applied,
            weights=vectors.weights,
            skipped_noising=vectors.skipped_noising,
            kept_norm=readings.kept_norm,
            scaler_skipped=readings.scaler_skipped,
            clipping_inputs=readings.clipping_inputs,
            pieces=readings.pieces,
            count=readings.noisy_count,
            only_some_rows_finite=is_sum_non_finite and gradients.only_some_rows_finite(),
            tensor_norms=tensor_norms,
            rows=rows,
            measured_sum=self._measured_sum(step, rows),
            sizes=self._sizes(step, summaries, populations),
            draws=self._pooled_draws(summaries, populations),
        )
        if self._replicas.is_needed:
            # Replicas are processes that merge gradients without their optimizers knowing it.
            # They count only if they sample the same records, and not each a share of them.
            data = None if self._batches.own_share else self._digest
            record = dataclasses.replace(record, replicas=self._replicas.after(record, data))
        self.unseen.note(step, record, pooled.why_not)
        return record

    def as_accounted(self, record: StepRecord, step: Step, sigma: float, rate: float) -> StepRecord:
        """The record with the σ and the rate that the accountant was told."""
        if sigma == record.noise_multiplier and rate == record.accounted_rate:
            return record
        sizes = record.sizes
        if sizes is not None:
            populations = [trials // step.accumulated for trials in sizes.trials]
            sizes = self._batches.sizes(sizes.records, populations, step, rate)
        return dataclasses.replace(record, noise_multiplier=sigma, accounted_rate=rate, sizes=sizes)

    def _layout(self, step: Step) -> list[int | str]:
        """All that must be the same in every process for their sampled gradients to add up."""
        # The canaries are the gradient's entries at which the audit tests membership.
        places = self._audit.canaries.coordinates.numpy()
        canaries = zlib.crc32(places.tobytes() + step.took_part.tobytes())
        entries = int(self._audit.coordinates.edges[-1])
        return [step.number, entries, step.route.name, step.phase.name, step.injected, canaries]

    def _measured_sum(self, step: Step, all_rows: int | None) -> tuple[float, int] | None:
        if step.sum_norm is None or step.parts is None or all_rows is None:
            return None
        # A shard holds something of every process's rows.
        return step.sum_norm, all_rows if self._gradients.is_sharded else sum(step.parts)

    def _sizes(
        self, step: Step, summaries: Sequence[Summary], populations: Sequence[int]
    ) -> Sizes | None:
        records = [each["records"] for each in summaries if each["records"] is not None]
        if not summaries or len(records) < len(summaries):
            return None
        return self._batches.sizes(records, populations, step, step.rate)

    def _pooled_draws(
        self, summaries: Sequence[Summary], populations: Sequence[int]
    ) -> Draws | None:
        """This process's draws, with the records that others have used of the same data set."""
        if self._draws is None or not summaries:
            return None
        if len(summaries) == 1:
            return self._draws
        rank = self._peers.rank
        own = summaries[rank]
        elsewhere: list[int] = []
        for other in (*summaries[:rank], *summaries[rank + 1 :]):
            is_shared_out = bool(own["share"]) and other["size"] == own["size"]
            if is_shared_out or other["data"] == own["data"]:
                elsewhere += other["used"]
        return dataclasses.replace(
            self._draws, population=populations[rank], elsewhere=np.array(elsewhere, dtype=np.int64)
        )

    def _parameter_names(self) -> tuple[str, ...]:
        parameters = self._gradients.parameters
        if len(self._names) != len(parameters):
            known = self._finder.names()
            self._names = tuple(
                known.get(parameter, f"tensor {number} {tuple(parameter.shape)}")
                for number, parameter in enumerate(parameters)
            )
        return self._names


def _total_rows(step: Step, summaries: Sequence[Summary]) -> int | None:
    """The gradients that all processes have clipped; None if that is not known of each."""
    rows = [each["rows"] for each in summaries if each["rows"] is not None]
    if not summaries or len(rows) < len(summaries) or step.route is Route.NO_NOISING:
        return None
    return sum(rows)


def _populations(summaries: Sequence[Summary]) -> list[int]:
    """How many records each process should sample from."""
    # Processes with the same records must split them, and those with their own need not.
    must_split = len({each["data"] for each in summaries}) == 1
    populations = []
    for rank, each in enumerate(summaries):
        indices = range(rank, each["size"], len(summaries)) if must_split else range(each["size"])
        populations.append(each["share"] or len(indices))
    return populations
