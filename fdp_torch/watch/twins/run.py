"""One twin run, as it happens inside the program's process."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from fdp_torch.instrument.loaders import Pass, without_workers
from fdp_torch.instrument.probing.probe import SandboxedRecords
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.results.gaps import Gap
from fdp_torch.runtime.accelerator import has_begun_accelerator
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.tasks import Host
from fdp_torch.watch.twins.changes import Neighbour
from fdp_torch.watch.twins.live_state import LiveState
from fdp_torch.watch.twins.luck import Luck
from fdp_torch.watch.twins.noise_alone import NoiseAlone
from fdp_torch.watch.twins.raw_values import RawValues
from fdp_torch.watch.twins.returned import Reader
from fdp_torch.watch.twins.served_data import DataSets, Source, change_in_place
from fdp_torch.watch.twins.trace import SKIPS, STOP, TURN, Moment, Role, Trace, Value, of_plain

# A shortened epoch ends after so many updates, and an evaluation after so many batches.
EPOCH = 3
# The first run of a script ends after so many updates, or earlier once its time is up.
_MOST_MOMENTS, _LEAST_STEPS, _SECONDS = 120, 2 * EPOCH + 1, 6.0
_RECORDS_READ, _PLAIN_UPDATES = 2_048, 50
_SAVES = "whether a checkpoint is saved"


@dataclass(frozen=True, kw_only=True)
class TwinRun:
    """How one run differs from the program's own.

    Attributes:
        is_function: a function runs to its end, and was given its data.
        source: a script's private records. They are changed as their data set is made.
        changes_source: False leaves them alone, and only marks where other luck begins.
        one: how to change single records; None replaces most.
        serves_others: whether the private loader gives other records.
        other_luck: the generators that give other numbers.
        raw_values: those of the first run, so that the ones which differ can be made to fall.
        moments: how many updates to follow; None leaves it to the clock.
        vocabulary: tells which parts of a name a report may show.
    """

    seed: int
    is_function: bool = False
    shortens: bool = True
    source: Source | None = None
    changes_source: bool = False
    one: Neighbour | None = None
    attempt: int = 0
    serves_others: bool = False
    other_luck: frozenset[str] = frozenset()
    raw_values: Mapping[Any, float] | None = None
    moments: int | None = None
    vocabulary: Vocabulary = field(default_factory=Vocabulary)

    def start(self, host: Host) -> "_Session":
        return _Session(self, host)


class _Session:
    def __init__(self, task: TwinRun, host: Host) -> None:
        self._task, self._host, self._trace, patches = task, host, Trace(), host.patches
        self._luck = Luck(patches, task.seed, task.other_luck)
        self._state = LiveState(patches, task.vocabulary)
        self._raw = RawValues(patches, lambda: self._trace.steps, task.raw_values)
        self._data = DataSets(patches, task.seed, self._on_data_set)
        self._private: list[tuple[Any, Training, NoiseAlone]] = []
        self._starts: dict[int, dict[str, Value]] = {}
        self._latest: dict[str, Value] = {}
        self._setups: set[Any] = set()
        self._began_at: dict[Pass, int] = {}
        self._counts: Counter[str] = Counter()
        self._updating: list[Any] = []
        self._first_update = 0.0
        self._discovery = Discovery(patches, self._before_step, self._note_error)
        self._discovery.loaders.before_pass = self._guarded(self._before_pass)
        self._discovery.loaders.fetch = self._fetch
        without_workers(patches)
        patches.callback(register_optimizer_step_pre_hook(self._guarded(self._entering)).remove)
        patches.callback(register_optimizer_step_post_hook(self._guarded(self._leaving)).remove)
        patches.wrap(torch, "save", self._save)
        patches.after_import(
            "safetensors.torch", lambda m: patches.wrap(m, "save_file", self._save)
        )
        if task.is_function:
            self._luck.turn()

    def _guarded(self, work: Callable[..., Any]) -> Callable[..., None]:
        return lambda first, *_: None if in_sandbox() else self._discovery.guarded(work, first)

    def _note_error(self, text: str) -> None:
        self._give_up(Gap.failed(text))

    def _note_limit(self, text: str) -> None:
        self._give_up(Gap.not_offered(text))

    def _give_up(self, gap: Gap) -> None:
        self._trace.gap = self._trace.gap or gap
        self._host.claim()
        self._host.stop()

    def _save(self, original: Any, *args: Any, **kwargs: Any) -> Any:
        self._counts[_SAVES] += bool(self._trace.steps)
        return original(*args, **kwargs)

    def _on_data_set(self, number: int, dataset: Any) -> None:
        task = self._task
        if task.source is not None and number == task.source.made:
            self._luck.turn()
            if task.changes_source:
                seed = derive_seed(task.seed, "change", task.attempt)
                # Arrays that refuse it leave the loader to change the records.
                with contextlib.suppress(Exception):
                    has_changed = change_in_place(dataset, task.source.rows, task.one, seed)
                    self._trace.has_changed_source = has_changed

    def _before_pass(self, loader: Any) -> None:
        if not self._trace.steps and torch.is_grad_enabled():
            self._starts[id(loader)] = self._state.values(sampled=True)

    def _fetch(self, current: Pass, fetch: Callable[[], Any]) -> Any:
        if in_sandbox():
            return fetch()
        updates = self._counts["updates"]
        if not current.batches:
            self._began_at[current] = updates
        is_evaluation = self._trace.steps and not (current.trains or torch.is_grad_enabled())
        length = current.batches if is_evaluation else updates - self._began_at[current]
        if self._task.shortens and length >= EPOCH:
            raise StopIteration
        batch = fetch()
        self._counts[SKIPS] += any(each.loader is current.loader for _, each, _ in self._private)
        return batch

    def _before_step(self, optimizer: Any, training: Training) -> None:
        noise = next((noise for each, _, noise in self._private if each is optimizer), None)
        if noise is None:
            seed = derive_seed(self._task.seed, len(self._private))
            self._private.append(
                (optimizer, training, noise := NoiseAlone(optimizer, self._host.patches, seed))
            )
            self._begin(optimizer, training)
        elif not noise.releases and not optimizer._is_last_step_skipped:
            self._note_limit("a DP optimizer goes round both add_noise and its inner optimizer")
        noise.before_step()
        self._state.add_optimizer(optimizer.original_optimizer, Role.PRIVATE, optimizer)
        if training.finder.model is not None:
            self._state.add_module(training.finder.model)

    def _begin(self, optimizer: Any, training: Training) -> None:
        trace, loader = self._trace, training.loader
        if not getattr(optimizer, "rank", 0):
            self._host.claim()
        # A secure generator has no seed. Those of devices are seeded with the CPU's.
        with contextlib.suppress(RuntimeError):
            trace.seeds.add((optimizer.generator or torch.default_generator).initial_seed())
        if loader is None and not self._task.is_function:
            self._note_limit("the private batches come from no DataLoader")
        if len(self._private) == 1:
            self._luck.turn()
            self._first_update = time.monotonic()
            trace.start = self._starts.get(id(loader)) or self._state.values(sampled=True)
            self._latest, roles = dict(trace.start), self._state.roles
            trace.pretrained = frozenset(name for name in roles if roles[name] is Role.TRAINED)
        if loader is None:
            return
        trace.sizes.append(len(loader.dataset))
        trace.source = trace.source or self._data.source_of(loader.dataset)
        if self._task.serves_others:
            self._data.serve_others(loader.dataset)
        if self._task.is_function and not trace.records:
            data = SandboxedRecords(loader.dataset, optimizer.params[0].device)
            records = data.fetch(range(min(len(data), _RECORDS_READ)))
            trace.records = frozenset(Reader().digest(record) for record in records)

    def _entering(self, optimizer: Any) -> None:
        # An optimizer whose step calls its parent's runs the hooks twice.
        self._updating.append(optimizer)
        if (found := self._private_of(optimizer)) and self._updating.count(optimizer) == 1:
            found[2].before_update()

    def _private_of(self, inner: Any) -> tuple[Any, Training, NoiseAlone] | None:
        return next((p for p in reversed(self._private) if p[0].original_optimizer is inner), None)

    def _leaving(self, optimizer: Any) -> None:
        self._updating.remove(optimizer)
        # Wrappers of an optimizer may run the hooks too.
        if optimizer in self._updating or hasattr(optimizer, "original_optimizer"):
            return
        trace, found = self._trace, self._private_of(optimizer)
        if found is None and any(self._private_of(each) for each in self._updating):
            return
        self._counts["updates"] += 1
        name = self._state.add_optimizer(optimizer, Role.PRIVATE if found else Role.TRAINED)
        if found is not None:
            trace.steps += 1
            self._note_setup(*found[1:])
            self._counts["batches at last step"] = self._counts[SKIPS]
        if not trace.steps:
            may_go_on = self._discovery.has_opacus or self._task.is_function
            if self._counts["updates"] > _PLAIN_UPDATES and not may_go_on:
                self._host.stop()
            return
        self._take_moment(name)
        if found is not None:
            self._luck.catch_up(trace.steps)
        if self._is_over():
            trace.is_cut = True
            self._host.stop()

    def _note_setup(self, training: Training, noise: NoiseAlone) -> None:
        noise.updates += 1
        shapes = tuple(p.shape for p in noise.gradients.optimizer.params)
        if (setup := (shapes, training.finder.modes())) not in self._setups:
            self._setups.add(setup)
            self._trace.setups.append((training.number or 0, noise.updates))

    def _take_moment(self, turn: str, *, is_end: bool = False) -> None:
        trace, counts = self._trace, self._counts
        loop: dict[str, Any] = {STOP: is_end, TURN: turn, _SAVES: counts[_SAVES]}
        for number, (_, _, noise) in enumerate(self._private):
            owner = f" of DP optimizer {number + 1}" * bool(number)
            loop |= {f"the {key}{owner}": value for key, value in noise.settings().items()}
        trace.roles |= dict.fromkeys(loop, Role.SCHEDULE) | {SKIPS: Role.SKIPS}
        loop[SKIPS] = counts[SKIPS]
        values = {name: of_plain(value) for name, value in loop.items()} | self._state.values()
        changes = {
            name: value
            for name, value in values.items()
            if name not in self._latest or value.digest != self._latest[name].digest
        }
        self._latest = values
        step = trace.steps + (counts[SKIPS] > counts["batches at last step"] and not is_end)
        trace.moments.append(Moment(step, changes, self._luck.states()))

    def _is_over(self) -> bool:
        task, trace = self._task, self._trace
        if task.is_function:
            return False
        if task.moments is not None:
            return len(trace.moments) >= task.moments
        is_late = trace.steps >= _LEAST_STEPS and time.monotonic() - self._first_update > _SECONDS
        return is_late or len(trace.moments) >= _MOST_MOMENTS

    def result(self, returned: Any = None) -> Trace:
        trace = self._trace
        if not trace.is_cut and trace.gap is None:
            self._take_moment("", is_end=True)
        trace.roles |= self._state.roles
        trace.has_used_accelerator = has_begun_accelerator()
        trace.sums = [noise.sums for _, _, noise in self._private]
        trace.raw_values, trace.raw_places = self._raw.kept, list(self._raw.places)
        if returned is not None:
            # What has been followed through the steps is not named a second time.
            reader = Reader(
                self._state.tensors.keys() if trace.steps else (), self._task.vocabulary
            )
            trace.returned = dict(reader.values(returned, "result"))
            trace.not_compared = reader.unreadable
        return trace
