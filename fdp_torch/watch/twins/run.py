"""One twin run: how it differs from the program's own run, and the hooks that make it so.

A `TwinRun` is sent to the program's process. Its session seeds the program, makes each DP optimizer
release noise alone, changes the data as asked, and takes a snapshot after every update of any
optimizer. It gives back a `Trace`.
"""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast

from torch.optim import Optimizer
from torch.utils.data import DataLoader, Dataset

from fdp_torch.instrument.live_state import LiveState
from fdp_torch.instrument.loaders import Pass, without_workers
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.rng_state import Rng, RngState
from fdp_torch.instrument.saves import Save, watch_saves
from fdp_torch.instrument.scalar_reads import intercept_scalar_reads
from fdp_torch.instrument.updates import watch_updates
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.results.gaps import Gap
from fdp_torch.runtime.accelerator import has_begun_accelerator
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.tasks import Host
from fdp_torch.watch.twins.changes import DataChange
from fdp_torch.watch.twins.loop import Loop
from fdp_torch.watch.twins.private_data import PrivateData
from fdp_torch.watch.twins.private_steps import PrivateSteps
from fdp_torch.watch.twins.recorder import Recorder
from fdp_torch.watch.twins.returned import read_result
from fdp_torch.watch.twins.stopping import StopRule
from fdp_torch.watch.twins.trace import DataSetAddress, Role, ScalarRead, Timeline, Trace
from fdp_torch.watch.twins.unnoised_numbers import UnnoisedNumbers

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

_Batch = TypeVar("_Batch")
# A script that has not imported Opacus after so many updates is taken to have no private step.
_MOST_UPDATES_WITHOUT_OPACUS = 50
_NO_LOADER = Gap.not_offered("the private batches come from no DataLoader")
_ESCAPED = Gap.not_offered("a DP optimizer goes round both add_noise and its inner optimizer")


@dataclass(frozen=True, kw_only=True)
class TwinRun:
    """The settings of one twin run. The defaults give the reference run, on the program's own data.

    Attributes:
        seed: the same in all runs that are compared.
        is_function: a function is handed its data, changed or not, and runs to its end.
        vocabulary: tells which parts of a name a report may show.
        purpose: what sets this run apart, in words that follow "a further run".
        shortens_epochs: whether each pass over a loader ends after a few updates.
        change: is made to the private data before the program's set-up sees it.
        address: where a script's private data is. The reference run finds that out.
        fetches_other_records: whether loaders give other private records than they ask for.
        other_rngs: the generators that give other numbers, once the private data exists.
        replaces_seeds: whether the seeds that the program sets give way to ours.
        reference_scalars: with these, the losses that the data has changed are made to fall.
        most_snapshots: a script is stopped after so many; None leaves that to the clock.
        stops_if_unlike: a script is also stopped once it has shown a leak against this timeline.
    """

    seed: int
    is_function: bool = False
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    purpose: str = "on the same data"
    shortens_epochs: bool = True
    change: DataChange | None = None
    address: DataSetAddress | None = None
    fetches_other_records: bool = False
    other_rngs: frozenset[Rng] = frozenset()
    replaces_seeds: bool = False
    reference_scalars: Mapping[ScalarRead, float] | None = None
    most_snapshots: int | None = None
    stops_if_unlike: Timeline | None = None

    def start(self, host: Host) -> "TwinSession":
        """Call in the program's process, before the program."""
        return TwinSession(self, host)


class TwinSession:
    """Passes each event of the program on to the parts that change it or record it."""

    def __init__(self, run: TwinRun, host: Host) -> None:
        patches = host.patches
        self._run = run
        self._host = host
        self._gap: Gap | None = None
        self._stopped_early = False

        self._rngs = RngState(patches, run.seed, run.other_rngs, replaces_seeds=run.replaces_seeds)
        self._state = LiveState(patches, run.vocabulary)
        self._recorder = Recorder(self._state)
        self._loop = Loop(shortens_epochs=run.shortens_epochs)
        self._steps = PrivateSteps(patches, run.seed)
        self._data = PrivateData(patches, run.seed, self._on_data_set)
        self._numbers = UnnoisedNumbers(run.reference_scalars)
        self._stop_rule = StopRule(run.most_snapshots, run.stops_if_unlike)

        self._discovery = Discovery(patches, self._before_private_step, self._on_own_error)
        self._discovery.loaders.before_pass = self._guarded(self._before_pass)
        self._discovery.loaders.fetch = self._fetch
        without_workers(patches)
        watch_updates(
            patches, self._guarded(self._before_update), self._guarded(self._after_update)
        )
        watch_saves(patches, self._on_save)
        intercept_scalar_reads(patches, self._on_scalar)
        if run.is_function:
            # It has its data from the start.
            self._on_private_data()

    def result(self, returned: object = None) -> Trace:
        """Call once the program has ended, with what it has ``returned`` if it is a function."""
        if self._gap is not None:
            return Trace(gap=self._gap, steps=self._loop.steps)
        if not self._stopped_early:
            self._take_snapshot(self._loop.steps, optimizer=None)
        # The tensors that were followed through the training are not named a second time.
        followed = self._state.tensors() if self._run.is_function and self._loop.steps else {}
        result = read_result(returned, self._run.vocabulary, skipped=followed.values())
        return Trace(
            timeline=self._recorder.timeline,
            returned=result.values,
            unreadable=result.unreadable,
            data=self._data.seen,
            clipped_sums=[each.clipped_sums for each in self._steps],
            steps=self._loop.steps,
            setups=self._steps.setups,
            noise_seeds=self._steps.noise_seeds(),
            scalars=self._numbers.kept,
            unnoised_lines=self._numbers.lines,
            has_used_accelerator=has_begun_accelerator(),
            stopped_early=self._stopped_early,
        )

    # The program's events, in the order in which they first happen.

    def _on_private_data(self) -> None:
        """What the program has drawn until now may have made its data, and is no noise on it."""
        self._rngs.diverge()

    def _on_data_set(self, number: int, dataset: Dataset[Any]) -> None:
        address = self._run.address
        if self._run.is_function or address is None or number != address.number:
            return
        self._on_private_data()
        if self._run.change is not None:
            self._data.overwrite(dataset, address.rows, self._run.change)

    def _before_pass(self, loader: DataLoader[Any]) -> None:
        if not self._loop.steps:
            self._recorder.note_possible_start(loader)

    def _fetch(self, current: Pass, fetch: Callable[[], _Batch]) -> _Batch:
        if in_sandbox():
            return fetch()
        return self._loop.fetch(current, fetch, is_private=self._steps.are_fed_by(current.loader))

    def _before_private_step(self, optimizer: "DPOptimizer", training: Training) -> None:
        step = self._steps.of(optimizer)
        if step is None:
            step = self._steps.add(optimizer, training)
            self._begin_training(optimizer, training.loader)
        elif step.has_escaped:
            self._give_up(_ESCAPED)
        step.before_step()
        self._state.add_optimizer(optimizer.original_optimizer, wrapper=optimizer)
        self._recorder.note_parameters(optimizer.original_optimizer, Role.PRIVATE_PARAMETER)
        if training.finder.model is not None:
            self._state.add_module(training.finder.model)

    def _begin_training(self, optimizer: "DPOptimizer", loader: DataLoader[Any] | None) -> None:
        # Of processes that train together, the first one speaks.
        if not getattr(optimizer, "rank", 0):
            self._host.claim()
        if loader is None and not self._run.is_function:
            self._give_up(_NO_LOADER)
        if len(self._steps) == 1:
            self._on_private_data()
            self._stop_rule.start_clock()
            self._recorder.start(loader)
        if loader is None:
            return
        dataset = cast(Sized, loader.dataset)
        self._data.note_private(dataset)
        if self._run.fetches_other_records:
            self._data.fetch_others_of(dataset)
        if self._run.is_function:
            self._data.note_records(dataset, optimizer.params[0].device)

    def _before_update(self, optimizer: Optimizer) -> None:
        if step := self._steps.around(optimizer):
            step.before_update()

    def _after_update(self, optimizer: Optimizer, enclosing: Sequence[Optimizer]) -> None:
        step = self._steps.around(optimizer)
        is_wrapper = hasattr(optimizer, "original_optimizer")
        is_part_of_private_update = step is None and any(map(self._steps.around, enclosing))
        if is_wrapper or is_part_of_private_update:
            return
        name = self._state.add_optimizer(optimizer)
        self._loop.count_update(is_private=step is not None)
        if step is None:
            self._recorder.note_parameters(optimizer, Role.PLAIN_PARAMETER)
        else:
            self._steps.note_setup(step)
        if not self._loop.steps:
            self._stop_if_never_private()
            return
        self._take_snapshot(self._loop.step_under_way, name)
        if step is not None:
            self._rngs.realign(self._loop.steps)
        self._stop_if_answered()

    def _on_save(self, save: Save) -> None:
        if save.is_checkpoint:
            self._loop.count_checkpoint()

    def _on_scalar(self, value: float, place: str) -> float:
        return self._numbers.read(value, place, self._loop.steps)

    def _take_snapshot(self, step: int, optimizer: str | None) -> None:
        decisions = self._loop.decisions(optimizer) | self._steps.settings()
        self._recorder.take_snapshot(step, decisions)

    # The ways in which a run ends before the program does.

    def _stop_if_answered(self) -> None:
        if self._run.is_function:
            return
        if self._stop_rule.is_met(self._recorder.timeline, self._loop.steps):
            self._stopped_early = True
            self._host.stop()

    def _stop_if_never_private(self) -> None:
        if self._run.is_function or self._discovery.has_opacus:
            return
        if self._loop.updates > _MOST_UPDATES_WITHOUT_OPACUS:
            self._host.stop()

    def _guarded(self, hook: Callable[..., None]) -> Callable[..., None]:
        """An error in a hook of ours ends the run with a gap, and never reaches the program."""
        return lambda *arguments: self._discovery.guarded(hook, *arguments)

    def _on_own_error(self, text: str) -> None:
        self._give_up(Gap.failed(text))

    def _give_up(self, gap: Gap) -> None:
        self._gap = self._gap or gap
        self._host.claim()
        self._host.stop()
