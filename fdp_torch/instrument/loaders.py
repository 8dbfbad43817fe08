"""Hearing every pass over a data loader, to tell which one feeds a step."""

import itertools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset
from torch.utils.data.dataloader import _BaseDataLoaderIter, _SingleProcessDataLoaderIter

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.sampler_tap import logical_sampler

_MOST_KEPT = 8


@dataclass(eq=False)
class Pass:
    """One pass over a loader.

    Attributes:
        trains: whether gradients were on when it began, as they seldom are for an evaluation.
        moment: rises with each batch of any pass.
    """

    loader: Any
    iterator: Callable[[], Any]
    trains: bool
    batches: int = 0
    moment: int = 0
    is_over: bool = False

    @property
    def is_running(self) -> bool:
        return not self.is_over and self.iterator() is not None

    def shares_sampler(self, loader: Any) -> bool:
        return logical_sampler(self.loader) is logical_sampler(loader)


def has_records(loader: Any) -> bool:
    """Whether its data set gives its length, and its records by index."""
    dataset = getattr(loader, "dataset", None)
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    return is_indexed and not isinstance(dataset, IterableDataset)


def is_poisson(loader: Any) -> bool:
    return hasattr(logical_sampler(loader), "sample_rate")


def without_workers(patches: Patches) -> None:
    """Have loaders fetch in this process, where we control their records and RNG state."""

    def iterator(_original: Any, loader: Any) -> Any:
        vars(loader).update(num_workers=0, timeout=0, persistent_workers=False)
        return _SingleProcessDataLoaderIter(loader)

    patches.wrap(DataLoader, "_get_iterator", iterator)


class Loaders:
    """Keeps the latest pass over each of the latest loaders.

    Attributes:
        before_pass: is told of a loader that is about to be iterated over.
        fetch: makes each batch, given its pass and the loader's own way to make it.
    """

    def __init__(self, patches: Patches) -> None:
        self.before_pass: Callable[[Any], Any] = lambda _loader: None
        self.fetch: Callable[[Pass, Callable[[], Any]], Any] = lambda _pass, fetch: fetch()
        self._by_iterator: weakref.WeakKeyDictionary[Any, Pass] = weakref.WeakKeyDictionary()
        self._passes: list[Pass] = []
        self._clock = itertools.count(1)
        patches.wrap(DataLoader, "__iter__", self._begin)
        patches.wrap(_BaseDataLoaderIter, "__next__", self._next)

    def _begin(self, original: Any, loader: Any) -> Any:
        if not has_records(loader):
            return original(loader)
        if not in_sandbox():
            self.before_pass(loader)
        iterator = original(loader)
        begun = Pass(loader, weakref.ref(iterator), torch.is_grad_enabled())
        self._by_iterator[iterator] = begun
        if begun.trains:
            others = [each for each in self._passes if each.loader is not loader or each.is_running]
            self._passes = [*others[-_MOST_KEPT:], begun]
        return iterator

    def _next(self, original: Any, iterator: Any) -> Any:
        if (current := self._by_iterator.get(iterator)) is None:
            return original(iterator)
        try:
            batch = self.fetch(current, lambda: original(iterator))
        except StopIteration:
            current.is_over = True
            raise
        current.batches, current.moment = current.batches + 1, next(self._clock)
        return batch

    def feeder(self, known: Any) -> Any:
        """The loader that feeds the step under way; None if there is none.

        ``known`` is the one that fed the step before, or that ``make_private`` returned.
        """
        passes = [each for each in self._passes if each.batches]
        if known is not None:
            own = [each for each in passes if each.loader.dataset is known.dataset]
            if any(each.is_running and each.shares_sampler(known) for each in own):
                own = [each for each in own if each.shares_sampler(known)]
            # Frameworks make a loader of their own, over their own view of the same records.
            size = len(known.dataset)
            passes = own or [each for each in passes if len(each.loader.dataset) == size]
        best = max(
            (each for each in passes if each.is_running or known is None),
            key=lambda each: (is_poisson(each.loader), each.is_running, each.moment),
            default=None,
        )
        return known if best is None else best.loader
