"""Observing every pass over a data loader, to tell which loader feeds a private step.

`Loaders` wraps all of a process's `DataLoader`s. It records their passes, lets its owner replace a
batch, and answers `feeder` when an optimizer steps.
"""

import itertools
import weakref
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass
from typing import Any, TypeGuard, cast

import torch
from torch.utils.data import DataLoader, IterableDataset
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.sampler_tap import logical_sampler
from fdp_torch.runtime.internals import torch_

Loader = DataLoader[Any]
# A pass keeps its loader alive. The one that feeds a step is among the few that began last.
_MOST_PASSES_KEPT = 8


@dataclass(eq=False)
class Pass:
    """One pass over a loader.

    Attributes:
        iterator: a weak reference, which is dead once the program has left the loop.
        has_autograd: whether gradients were on when it began, as they seldom are for an evaluation.
        steps_without_autograd: whether its loader has fed a step although gradients were off, as
            in a loop that gets them from ``torch.func``.
        batches: how many it has given.
        last_batch_at: when it gave the last, counted in the batches of all passes.
        is_over: whether it has given all of its batches.
    """

    loader: Loader
    iterator: Callable[[], object]
    has_autograd: bool
    steps_without_autograd: bool = False
    batches: int = 0
    last_batch_at: int = 0
    is_over: bool = False

    @property
    def is_running(self) -> bool:
        return not self.is_over and self.iterator() is not None

    @property
    def may_train_now(self) -> bool:
        """False if a batch that is fetched now is evidently for an evaluation."""
        return self.steps_without_autograd or torch.is_grad_enabled()

    @property
    def trains(self) -> bool:
        """False if it was evidently begun for an evaluation."""
        return self.steps_without_autograd or self.has_autograd

    def shares_sampler(self, loader: Loader) -> bool:
        return logical_sampler(self.loader) is logical_sampler(loader)


def has_records(loader: object) -> TypeGuard[Loader]:
    """Whether its data set gives its length, and its records by index."""
    dataset = getattr(loader, "dataset", None)
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    return is_indexed and not isinstance(dataset, IterableDataset)


def without_workers(patches: Patches) -> None:
    """Have loaders fetch in this process, where we control their records and RNG state."""

    def iterator(_original: object, loader: Loader) -> Iterator[object]:
        vars(loader).update(num_workers=0, timeout=0, persistent_workers=False)
        return torch_.iterator_without_workers(loader)

    patches.wrap(*torch_.iterator_factory(), iterator)


class Loaders:
    """Keeps the latest pass over each of the latest loaders.

    Attributes:
        before_pass: is told of a loader that is about to be iterated over.
        fetch: makes each batch, given its pass and the loader's own way to make it.
    """

    def __init__(self, patches: Patches) -> None:
        self.before_pass: Callable[[Loader], object] = lambda _loader: None
        self.fetch: Callable[[Pass, Callable[[], Any]], object] = lambda _pass, fetch: fetch()
        self._by_iterator: weakref.WeakKeyDictionary[object, Pass] = weakref.WeakKeyDictionary()
        self._passes: list[Pass] = []
        # Those that began with gradients off are kept apart, and cannot crowd the others out.
        self._passes_without_autograd: list[Pass] = []
        self._stepped_without_autograd = WeakIdKeyDictionary()
        self._clock = itertools.count(1)
        patches.wrap(DataLoader, "__iter__", self._begin)
        patches.wrap(torch_.loader_iterator_class(), "__next__", self._next)

    def _begin(self, original: Callable[[Loader], object], loader: Loader) -> object:
        if not has_records(loader):
            return original(loader)
        # In a sandbox, the pass is made for one of the audit's own tests.
        if not in_sandbox():
            self.before_pass(loader)
        iterator = original(loader)
        begun = Pass(
            loader,
            weakref.ref(iterator),
            has_autograd=torch.is_grad_enabled(),
            steps_without_autograd=loader in self._stepped_without_autograd,
        )
        self._by_iterator[iterator] = begun
        if not begun.has_autograd:
            running = [each for each in self._passes_without_autograd if each.is_running]
            self._passes_without_autograd = [*running[-_MOST_PASSES_KEPT:], begun]
        else:
            others = [each for each in self._passes if each.loader is not loader or each.is_running]
            self._passes = [*others[-_MOST_PASSES_KEPT:], begun]
        return iterator

    def _next(self, original: Callable[[object], object], iterator: object) -> object:
        current = self._by_iterator.get(iterator)
        if current is None:
            return original(iterator)
        try:
            batch = self.fetch(current, lambda: original(iterator))
        except StopIteration:
            current.is_over = True
            raise
        current.batches += 1
        current.last_batch_at = next(self._clock)
        return batch

    def feeder(self, known: Loader | None) -> Loader | None:
        """The loader that feeds the step under way; None if there is none.

        Args:
            known: the one that fed the step before, or that ``make_private`` returned.
        """
        has_autograd = torch.is_grad_enabled()
        passes = list(self._passes)
        for each in self._passes_without_autograd:
            # An evaluation is over before the next step, or else the step has gradients on again.
            is_known = known is not None and each.shares_sampler(known)
            if each.is_running and (is_known or not has_autograd):
                passes.append(each)
        passes = [each for each in passes if each.batches]
        if known is not None:
            own = [each for each in _over_same_records(passes, known) if each.is_running]
            passes = own or _in_its_place(passes)
        if not passes:
            return known
        feeding = max(passes, key=_likelihood)
        if not feeding.has_autograd:
            feeding.steps_without_autograd = True
            self._stepped_without_autograd[feeding.loader] = True
        return feeding.loader


def _over_same_records(passes: list[Pass], known: Loader) -> list[Pass]:
    """The passes that are most like those of ``known``: by sampler, data set, or only size."""
    same_data = [each for each in passes if each.loader.dataset is known.dataset]
    same_sampler = [each for each in same_data if each.shares_sampler(known)]
    if any(each.is_running for each in same_sampler):
        return same_sampler
    # Frameworks make a loader of their own, over their own view of the same records.
    return same_data or [each for each in passes if _size(each.loader) == _size(known)]


def _in_its_place(passes: list[Pass]) -> list[Pass]:
    """One optimizer may serve several clients, each with a Poisson loader of its own."""
    latest = max(passes, key=lambda each: each.last_batch_at, default=None)
    return [latest] if latest and latest.is_running and _is_poisson(latest) else []


def _is_poisson(candidate: Pass) -> bool:
    return hasattr(logical_sampler(candidate.loader), "sample_rate")


def _size(loader: Loader) -> int:
    return len(cast(Sized, loader.dataset))


def _likelihood(candidate: Pass) -> tuple[bool, bool, bool, int]:
    """A Poisson sampler counts most, then a running pass, one that trains, and the latest batch."""
    return _is_poisson(candidate), candidate.is_running, candidate.trains, candidate.last_batch_at
