"""Noting a program's weights as it runs: where each training began and ended, and what it kept.

`WeightLog` hooks into optimizers, modules and the functions for saving, and writes down the
`Stretch`es and `Sighting`s that `lineage` reads. Plain trainings are followed too, since a private
one may lead to another through them, and since their weights must not pass for a private one's.
"""

import functools
import gc
import os
import threading
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.errors import quietly
from fdp_torch.instrument.live_state import parameters_of
from fdp_torch.instrument.patches import Around, Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.saves import Save, watch_saves
from fdp_torch.instrument.updates import watch_updates
from fdp_torch.runtime.imports import without_collections
from fdp_torch.runtime.internals import torch_
from fdp_torch.watch.ledger.lineage import Lineage, Sighting, Stretch
from fdp_torch.watch.ledger.watched import Watched
from fdp_torch.watch.ledger.weights import Shape, Weights, can_be_weights, on_host, sample

_INITIALISERS = (
    "uniform_",
    "normal_",
    "trunc_normal_",
    "kaiming_uniform_",
    "kaiming_normal_",
    "xavier_uniform_",
    "xavier_normal_",
    "orthogonal_",
)
# A loop may read its weights at every step. After so many stretches that only such a read has
# ended, the next is made one step longer, which keeps their number near the root of the steps.
_READS_A_STEP = 16
# A loop may also load or evaluate a model at every step, as for a moving average. While no training
# begins, that model is sighted 2^6 times, and then 2^5 times for each doubling of that count.
_SIGHTING_BITS = 6
# A saved object is searched this deep for models, and only in containers of at most this size.
_MOST_DEPTH = 4
_MOST_MEMBERS = 4096


class _Follower:
    """The stretch that one optimizer is in.

    Attributes:
        steps: since its weights were last compared with the end of the stretch.
        in_vain: how many comparisons in a row have found them unchanged.
        is_hooked: whether its updates are seen. A loop may change the weights by itself.
        marks: the log's counts of loads, new stretches and reads at that comparison.
    """

    stretch: Stretch

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        # Frozen ones of another class may be quantised, and allow few operators.
        readable = [each for each in parameters if each.requires_grad or type(each) is nn.Parameter]
        self.parameters = [each for each in readable if can_be_weights(each)]
        self.steps = 0
        self.in_vain = 0
        self.is_hooked = False
        self.marks = (0, 0, 0)
        self._is_trained = [False] * len(self.parameters)
        self._latest: list[Tensor] | None = None

    def note_end(self) -> None:
        """Any step may be the last, so each leaves a sample on the device."""
        pairs = list(zip(self.parameters, self._is_trained, strict=True))
        self._is_trained = [was_trained or each.requires_grad for each, was_trained in pairs]
        trained = [each for each, was_trained in pairs if was_trained or each.requires_grad]
        self._latest = sample(trained)
        self.stretch.ended = time.time_ns()

    def settle(self) -> None:
        """Bring the latest sample to the host."""
        if self._latest is not None:
            values = on_host(self._latest)
            self.stretch.end = self.stretch.start.with_sample(self._is_trained, values)
            self._latest = None


class _InThread(threading.local):
    """What has happened last in one thread.

    Attributes:
        private: the follower of the DP optimizer that has stepped last.
        last: that of any optimizer that has.
        has_gradients: whether there was a backward pass since the last step.
        batch: the number of the batch that fed the last private step, if that is known.
    """

    private: _Follower | None = None
    last: _Follower | None = None
    has_gradients = False
    batch: int | None = None


class WeightLog:
    """Follows all of a process's weights. No error of its hooks reaches the program.

    Args:
        patches: it lasts until these are undone.
        on_read: is called when the program reads or saves a model's weights.

    Attributes:
        stretches, sightings: in the order in which they began. Call `settle` before reading them.
        initial: the checksums of the tensors that a random initialisation has made.
    """

    def __init__(self, patches: Patches, on_read: Callable[[], None]) -> None:
        self._patches = patches
        self._on_read = on_read
        self.stretches: list[Stretch] = []
        self.sightings: list[Sighting] = []
        self.initial: set[int] = set()
        self._followers = WeakIdKeyDictionary()
        self._unsettled: set[_Follower] = set()
        self._samples: dict[int, Weights] = {}
        self._thread = _InThread()
        self._private_optimizers = 0
        self._sees_backward = False
        self._shapes: set[Shape] = set()
        self._loads = 0
        # By a parameter's id, the number of the latest load that wrote to it.
        self._loaded: dict[int, int] = {}
        self._occasions: Counter[tuple[int, str]] = Counter()
        self._new_starts = 0
        self._reads = 0
        self._lineage = Lineage(self.initial)
        self._stretches_followed = 0
        self._sightings_followed = 0
        self._without_end: list[Stretch] = []
        self._taken = (0, 0)
        self._initial_untaken: set[int] = set()

        for name in _INITIALISERS:
            patches.set(nn.init, name, _noting(getattr(nn.init, name), self._note_initial))
        patches.wrap(nn.Module, "load_state_dict", _after(self._note_load))
        patches.wrap(nn.Module, "eval", _after(self._note_evaluation))
        patches.wrap(nn.Module, "state_dict", self._state_dict)
        watch_saves(patches, self._note_save)
        patches.after_import("opacus", self._watch_optimizers)

    def before_private_step(
        self,
        optimizer: Optimizer,
        model: nn.Module | None,
        records: int,
        batch: int | None,
        *,
        is_new: bool,
    ) -> Stretch:
        """The stretch that this step belongs to.

        Args:
            records: the size of its data set.
            batch: the number of its batch among all that the process has fetched, if that is known.
            is_new: begins a stretch in any case.
        """
        if optimizer not in self._followers:
            self._private_optimizers += 1
            # A frozen layer may come from an earlier training.
            parameters = dict.fromkeys(model.parameters() if model else ())
            follower = _Follower(list(parameters | dict.fromkeys(parameters_of(optimizer))))
            self._followers[optimizer] = follower
            self._begin(follower, Weights.of(follower.parameters), None)
        else:
            follower = self._followers[optimizer]
            is_interrupted = self._thread.private is not follower
            if not follower.is_hooked and not is_interrupted:
                self._note_end(follower)
            self._go_on(follower, is_interrupted=is_interrupted, must_cut=is_new)
        follower.stretch.records = records
        self._note_batch(follower, batch)
        self._thread.private = follower
        self._thread.last = follower
        self._thread.has_gradients = False
        return follower.stretch

    def continues(self, optimizer: Optimizer, earlier: Stretch) -> bool:
        """Whether this process can tell that the optimizer's new stretch owes to an earlier one."""
        stretch = self._followers[optimizer].stretch
        self.settle()
        begun = self.stretches[self._stretches_followed :]
        ended = [each for each in (*self._without_end, *begun) if each is not stretch]
        self._lineage.follow(begun, ended, self.sightings[self._sightings_followed :])
        self._stretches_followed = len(self.stretches)
        self._sightings_followed = len(self.sightings)
        self._without_end = [stretch]
        return self._lineage.descends(stretch.id, earlier.id)

    def take_news(self, ongoing: Sequence[Stretch]) -> Watched:
        """What has been noted since the last call, and these stretches, which may have gone on."""
        stretches, sightings = self._taken
        self._taken = len(self.stretches), len(self.sightings)
        initial = self._initial_untaken
        self._initial_untaken = set()
        return Watched(
            stretches=[*self.stretches[max(stretches - 1, 0) :], *ongoing],
            sightings=self.sightings[sightings:],
            initial=initial,
        )

    def settle(self) -> None:
        """Bring the end of each stretch up to date."""
        while self._unsettled:
            self._unsettled.pop().settle()

    def sight_last_models(self, returned: object) -> None:
        """At the end, for an average that the program has only kept, or ``returned``."""
        _quietly(self._sight_models_in, returned)
        modules = [each for each in gc.get_objects() if issubclass(type(each), nn.Module)]
        inner: set[int] = set()
        for module in modules:
            # A list of models is not one model.
            if not isinstance(module, nn.ModuleList | nn.ModuleDict):
                inner.update(map(id, vars(module).get("_modules", {}).values()))
        for module in modules:
            if id(module) not in inner and not isinstance(module, nn.ModuleList | nn.ModuleDict):
                _quietly(self._sight_module, module)

    def _watch_optimizers(self, _opacus: ModuleType) -> None:
        # A compiled step must call us, not trace us. This imports the compiler.
        with without_collections():
            before = torch.compiler.disable(functools.partial(_quietly, self._before_update))
            after = torch.compiler.disable(functools.partial(_quietly, self._after_update))
        watch_updates(self._patches, before, after)

    def _watch_backward(self) -> None:
        """Not before it is needed, since most programs have one optimizer."""
        if not self._sees_backward:
            self._sees_backward = True
            self._patches.wrap(*torch_.start_of_backward(), _after(self._note_backward))

    def _note_backward(self, *_: object) -> None:
        self._thread.has_gradients = True

    def _note_batch(self, follower: _Follower, batch: int | None) -> None:
        """Two DP optimizers may step on one batch, as for two parts of a model."""
        stretch = follower.stretch
        stretch.batches += zlib.crc32(repr(batch).encode())
        other = self._thread.private
        is_same_batch = batch is not None and batch == self._thread.batch
        self._thread.batch = batch
        if not is_same_batch or other is None or other is follower:
            return
        stretch.shares_batches.add(other.stretch.id)
        if self._sees_backward and not self._thread.has_gradients:
            stretch.shares_backward.add(other.stretch.id)
        self._watch_backward()

    def _updates_privately(self, optimizer: Optimizer) -> bool:
        """Whether it makes the update of the DP optimizer whose step is under way."""
        follower = self._thread.private
        if follower is None or follower is not self._thread.last:
            return False
        first = next(iter(parameters_of(optimizer)), None)
        return any(each is first for each in follower.parameters)

    def _before_update(self, optimizer: Optimizer) -> None:
        if self._updates_privately(optimizer):
            return
        follower = self._followers.get(optimizer)
        self._watch_backward()
        if follower is None:
            follower = _Follower(parameters_of(optimizer))
            self._followers[optimizer] = follower
            self._begin(follower, Weights.of(follower.parameters), None)
        else:
            self._go_on(follower, is_interrupted=self._thread.last is not follower)
        self._thread.last = follower

    def _after_update(self, optimizer: Optimizer, _outer: object) -> None:
        follower = self._thread.last
        # A server's optimizer is given gradients that are made of its clients' weights.
        if follower is not None and (
            follower is self._thread.private or self._thread.has_gradients
        ):
            follower.is_hooked = True
            self._note_end(follower)
        self._thread.has_gradients = False
        if follower is self._thread.private:
            # The next update is that optimizer's only if it announces it again.
            self._thread.last = None

    def _note_end(self, follower: _Follower) -> None:
        follower.note_end()
        self._unsettled.add(follower)

    def _go_on(self, follower: _Follower, *, is_interrupted: bool, must_cut: bool = False) -> None:
        """Begin a new stretch if the weights were changed, or if their end may have been used."""
        follower.steps += 1
        loads, new_starts, reads = follower.marks
        was_read = reads != self._reads and follower.steps > follower.in_vain // _READS_A_STEP
        must_cut = must_cut or was_read or new_starts != self._new_starts
        # On a device a comparison waits, so optimizers that take turns are compared ever less.
        is_free = all(each.is_cpu for each in follower.parameters[:1])
        is_suspect = is_interrupted and (is_free or follower.steps > follower.in_vain)
        is_loaded = loads != self._loads and any(
            self._loaded.get(id(each), 0) > loads for each in follower.parameters
        )
        if not (must_cut or is_suspect or is_loaded):
            return
        follower.settle()
        now = Weights.of(follower.parameters)
        is_changed = now.checksum != follower.stretch.end.checksum
        if is_changed and not is_loaded and now.is_clamped(follower.stretch.end):
            # As a critic's weights are at every step of a Wasserstein GAN.
            follower.stretch.end = now
            is_changed = False
        follower.in_vain = 0 if is_changed else follower.in_vain + 1
        follower.steps = 0
        if is_changed or must_cut:
            self._begin(follower, now if is_changed else follower.stretch.end, follower.stretch)
        follower.marks = (self._loads, self._new_starts, self._reads)

    def _begin(self, follower: _Follower, start: Weights, earlier: Stretch | None) -> None:
        if earlier is None or start is not earlier.end:
            self._new_starts += 1
            self._occasions.clear()
            # This also lets go of the models that the program is done with.
            self.settle()
            self._shapes.update(start.shapes)
            start = self._samples.setdefault(start.checksum, start)
        now = time.time_ns()
        follower.stretch = Stretch(
            id=(os.getpid(), now),
            began=now,
            ended=now,
            start=start,
            end=start,
            follows=earlier.id if earlier else None,
        )
        follower.marks = (self._loads, self._new_starts, self._reads)
        self.stretches.append(follower.stretch)

    def _note_initial(self, tensor: object, *_: object) -> None:
        if not isinstance(tensor, Tensor):
            return
        self._shapes.add(tuple(tensor.shape))
        if type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu:
            checksum = Weights.of([tensor]).checksum
            self.initial.add(checksum)
            self._initial_untaken.add(checksum)

    def _note_load(self, _result: object, module: nn.Module, *_: object) -> None:
        self._loads += 1
        self._loaded.update(dict.fromkeys(map(id, module.parameters()), self._loads))
        if self._is_due(module, "load"):
            self._sight_module(module)

    def _note_evaluation(self, module: nn.Module, *_: object) -> None:
        # One training alone has nothing to be joined with, and a sighting waits for the device.
        if self._private_optimizers != 1 and self._is_due(module, "eval"):
            self._sight_module(module)

    def _is_due(self, module: nn.Module, occasion: str) -> bool:
        self._occasions[id(module), occasion] += 1
        count = self._occasions[id(module), occasion]
        return count % 2 ** max(count.bit_length() - _SIGHTING_BITS, 0) == 0

    def _state_dict(
        self, original: Callable[..., object], module: nn.Module, *args: object, **kwargs: object
    ) -> object:
        # A module asks its children with a destination.
        if not args and "destination" not in kwargs:
            _quietly(self._note_read)
        return original(module, *args, **kwargs)

    def _note_read(self) -> None:
        self._reads += 1
        self._on_read()

    def _note_save(self, save: Save) -> None:
        self._sight_models_in(save.content)

    def _sight_models_in(self, content: object) -> None:
        for tensors in _models_in(content, _MOST_DEPTH):
            # A program may save its records too, and no sample of those must be kept.
            self._sight(Weights.of(each for each in tensors if tuple(each.shape) in self._shapes))

    def _sight_module(self, module: nn.Module) -> None:
        weights = Weights.of(module.parameters())
        self._shapes.update(weights.shapes)
        self._sight(weights)

    def _sight(self, weights: Weights) -> None:
        if len(weights.values) and weights.checksum not in self._samples:
            self._samples[weights.checksum] = weights
            self.sightings.append(Sighting(time.time_ns(), weights))
            self._note_read()


def _models_in(content: object, depth: int) -> Iterator[list[Tensor | np.ndarray]]:
    """The tensors of each model in a saved object. Several models in one file stay apart."""
    if isinstance(content, nn.Module):
        yield [each for each in content.parameters() if can_be_weights(each)]
    if isinstance(content, Mapping):
        is_optimizers = "param_groups" in content
        content = [] if is_optimizers or len(content) > _MOST_MEMBERS else list(content.values())
    if isinstance(content, list | tuple) and len(content) <= _MOST_MEMBERS and depth:
        yield [member for member in content if can_be_weights(member)]
        for member in content:
            yield from _models_in(member, depth - 1)


def _after(note: Callable[..., None]) -> Around:
    """A wrapper that calls a function, and then ``note(its result, *its arguments)``."""

    def around(original: Callable[..., object], /, *args: object, **kwargs: object) -> object:
        result = original(*args, **kwargs)
        _quietly(note, result, *args)
        return result

    return around


def _noting(function: Callable[..., object], note: Callable[..., None]) -> Callable[..., object]:
    """The same as `_after`, as a plain function, in whose place TorchScript takes the original."""
    around = _after(note)

    @functools.wraps(function)
    def wrapper(*args: object, **kwargs: object) -> object:
        return around(function, *args, **kwargs)

    vars(wrapper)["__prepare_scriptable__"] = lambda: function
    return wrapper


def _quietly(work: Callable[..., object], *arguments: object) -> None:
    """What is missed here leaves some weights unexplained, which counts from above."""
    if not (torch.compiler.is_compiling() or in_sandbox()):
        quietly(work, *arguments)
