"""One twin run: how it differs from the program's own run, and the hooks that make it so.

A `TwinRun` is sent to the program's process. Its session seeds the program, makes each DP optimizer
release noise alone, changes the data as asked, and takes a snapshot after every update of any
optimizer. It gives back a `Trace`.
"""

import contextlib
import inspect
import os
import sys
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast

from torch.optim import Optimizer
from torch.utils.data import DataLoader, Dataset

from fdp_torch.instrument.live_state import LiveState
from fdp_torch.instrument.loaders import Pass, without_workers
from fdp_torch.instrument.noise_draws import NoiseDraws, Redraw
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.rng_state import Rng, RngState
from fdp_torch.instrument.sampler_tap import logical_sampler
from fdp_torch.instrument.saves import Save, watch_saves
from fdp_torch.instrument.scalar_reads import intercept_scalar_reads
from fdp_torch.instrument.updates import watch_updates
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.results.gaps import Gap
from fdp_torch.runtime.accelerator import has_begun_accelerator
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.runtime.user_line import is_library_file
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.tasks import Host
from fdp_torch.watch.twins.changes import DataChange
from fdp_torch.watch.twins.found_files import FoundFiles
from fdp_torch.watch.twins.inputs.record_change import RecordChange
from fdp_torch.watch.twins.inputs.recorder import InputRecorder
from fdp_torch.watch.twins.loop import Loop
from fdp_torch.watch.twins.noise_sources import NoiseSources
from fdp_torch.watch.twins.plain_training import PlainTraining, SetAside
from fdp_torch.watch.twins.private_data import PrivateData
from fdp_torch.watch.twins.private_steps import PrivateSteps
from fdp_torch.watch.twins.recorder import Recorder
from fdp_torch.watch.twins.returned import read_result
from fdp_torch.watch.twins.saved_values import SavedValues
from fdp_torch.watch.twins.stopping import StopRule
from fdp_torch.watch.twins.trace import DataSetAddress, Event, ScalarRead, Timeline, Trace
from fdp_torch.watch.twins.unnoised_numbers import UnnoisedNumbers

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

_Batch = TypeVar("_Batch")
# A script that has neither imported nor named Opacus by this update has no private step.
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
        record_change: is made earlier still, to what the program's readers return.
        traces_variables: whether the program's variables are kept, to find the line of a leak.
        possible_identifiers: those of a function's data. A script's reference run finds its own.
        address: where a script's private data is. The reference run finds that out.
        fetches_other_records: whether loaders give other private records than they ask for.
        other_rngs: the generators that give other numbers, once the private data exists.
        replaces_seeds: whether the seeds that the program sets give way to ours.
        redraw: where the program gets other noise of its own.
        redraws_after_reading: whether that begins with its first table, and not with its data set.
        private_noise: the private steps release other noise for each number but 0.
        noise_scales: the size of that noise for each DP optimizer, as the reference run had it.
        set_aside: the baselines that are left out.
        hidden_files: caches, which a function is not to find.
        runs_to_end: whether a script's reference run goes on to its end.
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
    record_change: RecordChange | None = None
    traces_variables: bool = False
    possible_identifiers: frozenset[int] = frozenset()
    address: DataSetAddress | None = None
    fetches_other_records: bool = False
    other_rngs: frozenset[Rng] = frozenset()
    replaces_seeds: bool = False
    redraw: Redraw = field(default_factory=Redraw)
    redraws_after_reading: bool = False
    private_noise: int = 0
    noise_scales: tuple[float, ...] = ()
    set_aside: SetAside = field(default_factory=SetAside)
    hidden_files: frozenset[str] = frozenset()
    runs_to_end: bool = False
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
        self._recorder = Recorder(self._state, run.set_aside.models)
        self._loop = Loop(shortens_epochs=run.shortens_epochs)
        noise_seed = derive_seed(run.seed, run.private_noise) if run.private_noise else run.seed
        self._steps = PrivateSteps(
            patches, noise_seed, run.noise_scales, keeps_all_sums=run.runs_to_end
        )
        self._plain = PlainTraining(run.set_aside, run.seed)
        self._sources = NoiseSources(patches)
        self._draws = NoiseDraws(
            patches, self._rngs.operators, run.redraw, run.seed, self._sources.note_draw
        )
        self._saved = SavedValues(patches, run.vocabulary)
        self._found_files = FoundFiles(patches, self._saved) if run.is_function else None
        self._data = PrivateData(patches, run.seed, self._on_data_set)
        self._inputs = InputRecorder(
            patches,
            host.readers,
            run.record_change,
            is_function=run.is_function,
            is_compared=run.change is None and not run.fetches_other_records,
            on_table=self._on_table,
        )
        self._numbers = UnnoisedNumbers(run.reference_scalars)
        self._stop_rule = StopRule(
            run.most_snapshots, run.stops_if_unlike, runs_to_end=run.runs_to_end
        )

        self._discovery = Discovery(patches, self._before_private_step, self._on_own_error)
        self._discovery.loaders.before_pass = self._guarded(self._before_pass)
        self._discovery.loaders.fetch = self._fetch
        without_workers(patches)
        watch_updates(
            patches, self._guarded(self._before_update), self._guarded(self._after_update)
        )
        watch_saves(patches, self._on_save)
        intercept_scalar_reads(patches, self._on_scalar)
        # The user's modules may have taken a function such as ``laplace`` before it was wrapped.
        patches.wrap_aliases(but_in=_imported_libraries())
        if run.traces_variables:
            self._inputs.trace_variables(patches)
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
        run = self._run
        is_followed = run.is_function and self._loop.steps and not run.runs_to_end
        followed = self._state.tensors() if is_followed else {}
        written = self._saved.paths
        result = read_result(returned, run.vocabulary, followed.values(), written=written)
        saved = self._saved.at_end()
        return Trace(
            timeline=self._recorder.timeline,
            returned=result.values,
            unreadable=result.unreadable,
            saved={name: saved[name] for name in saved if name not in run.set_aside.saved},
            save_lines=self._saved.lines,
            found_files=self._found_files.newest_first() if self._found_files else [],
            remade_files=list(filter(os.path.exists, run.hidden_files)),
            noise_sources=self._sources.found,
            noise_scales=[each.scale for each in self._steps.released],
            plain=self._plain.at_end(self._saved.other_files()),
            data=self._data.seen,
            inputs=self._inputs.seen,
            clipped_sums=[each.clipped_sums for each in self._steps.released],
            steps=self._loop.steps,
            setups=self._steps.setups,
            noise_seeds=self._steps.noise_seeds(),
            scalars=self._numbers.kept,
            unnoised_lines=self._numbers.lines,
            has_used_accelerator=has_begun_accelerator(),
            stopped_early=self._stopped_early,
        )

    # The program's events, in the order in which they first happen.

    def _on_table(self) -> None:
        self._draws.is_listening = True
        self._draws.may_redraw |= self._run.redraws_after_reading

    def _on_private_data(self) -> None:
        """What the program has drawn until now may have made its data, and is no noise on it."""
        self._rngs.diverge()
        self._draws.is_listening = True
        self._draws.may_redraw = True

    def _on_data_set(self, number: int, dataset: Dataset[Any]) -> None:
        # The reference run cannot know yet which one is private.
        self._draws.is_listening = True
        address = self._run.address
        if self._run.is_function or address is None or number != address.number:
            return
        self._on_private_data()
        if self._run.change is not None:
            self._data.overwrite(dataset, address.rows, self._run.change)

    def _before_pass(self, loader: DataLoader[Any]) -> None:
        if not self._loop.steps:
            self._recorder.note_possible_start(loader)
            self._inputs.note_pass()
        is_poisson = hasattr(logical_sampler(loader), "sample_rate")
        if self._loop.steps and self._run.fetches_other_records and is_poisson:
            # A client may make a single step, and its first step would tell us too late.
            self._data.fetch_others_of(cast(Sized, loader.dataset))

    def _fetch(self, current: Pass, fetch: Callable[[], _Batch]) -> _Batch:
        if in_sandbox():
            return fetch()
        self._sources.note_event(Event.BATCH)
        is_private = self._steps.are_fed_by(current.loader)
        # What a data set draws is augmentation.
        with self._draws.paused():
            return self._loop.fetch(current, fetch, is_private=is_private)

    def _before_private_step(self, optimizer: "DPOptimizer", training: Training) -> None:
        is_new = optimizer not in self._steps
        step = self._steps.of(optimizer, training)
        if is_new:
            self._begin_training(optimizer, training.loader)
        elif step.has_escaped:
            self._give_up(_ESCAPED)
        step.before_step()
        self._state.add_optimizer(optimizer.original_optimizer, wrapper=optimizer)
        self._recorder.note_parameters(optimizer.original_optimizer, plain_number=None)
        if training.loader is not None:
            self._note_loader(training.loader)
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
        with self._draws.paused():
            self._inputs.note_private(dataset, optimizer.params[0].device)

    def _note_loader(self, loader: DataLoader[Any]) -> None:
        """One optimizer may serve many clients, and go from one's data set to the next."""
        is_in_same_pass = self._loop.goes_on_in_same_pass(loader)
        self._plain.after_private_step(is_in_same_pass=is_in_same_pass)
        if is_in_same_pass:
            return
        dataset = cast(Sized, loader.dataset)
        self._stop_rule.note_turn(dataset)
        if self._run.fetches_other_records:
            self._data.fetch_others_of(dataset)

    def _before_update(self, optimizer: Optimizer) -> None:
        self._sources.note_event(Event.UPDATE)
        if step := self._steps.around(optimizer):
            step.before_update()

    def _after_update(self, optimizer: Optimizer, enclosing: Sequence[Optimizer]) -> None:
        step = self._steps.around(optimizer)
        is_wrapper = hasattr(optimizer, "original_optimizer")
        is_part_of_private_update = step is None and any(map(self._steps.around, enclosing))
        if is_wrapper or is_part_of_private_update:
            return
        self._loop.count_update(is_private=step is not None)
        if step is None:
            number = self._plain.after_update(optimizer)
            if number in self._run.set_aside.optimizers:
                self._state.leave_out(optimizer)
                # However long a baseline trains, what comes after it gets the same numbers.
                self._rngs.realign(number, of="baseline")
                return
            self._recorder.note_parameters(optimizer, number)
        else:
            self._steps.note_setup(step)
            self._inputs.note_step()
        name = self._state.add_optimizer(optimizer)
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
        self._saved.note(save)

    def _on_scalar(self, value: float, place: str) -> float:
        return self._numbers.read(value, place, self._loop.steps)

    def _take_snapshot(self, step: int, optimizer: str | None) -> None:
        decisions = self._loop.decisions(optimizer) | self._steps.settings()
        self._recorder.take_snapshot(step, decisions, self._sources.take_losses())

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
        if self._loop.updates == _MOST_UPDATES_WITHOUT_OPACUS and not _script_names_opacus():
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


def _imported_libraries() -> set[str]:
    packages = {name for name in sys.modules if "." not in name} - {"__main__"}
    files = {name: inspect.getattr_static(sys.modules[name], "__file__", None) for name in packages}
    own = {name for name, file in files.items() if file is None or not is_library_file(file)}
    return (packages - own) | sys.stdlib_module_names


def _script_names_opacus() -> bool:
    """One that was made of a notebook may import it only after a baseline has been trained."""
    with contextlib.suppress(OSError, TypeError):
        return "opacus" in inspect.getsource(sys.modules["__main__"])
    return False
