"""Records that are likely to move a clipped sum far: the data set's extremes, and changed ones."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch

from fdp_torch.monitor.abilities import Records

SCALED_UP, _SCALED_DOWN = "its input times 100", "its input times 0.0001"
_FAINTEST = "the faintest record"
_MOST_RECORDS, _MOST_ENTRIES, _FAR = 1024, 2**23, 1.25


@dataclass(frozen=True)
class Candidate:
    """The data set's record ``index``. ``change`` says how it was altered, quoting nothing."""

    index: int
    record: Any
    change: str | None = None
    is_faint: bool = False

    @property
    def is_scaled(self) -> bool:
        return self.is_faint or self.change in (SCALED_UP, _SCALED_DOWN)


def _is_leaf(value: Any) -> bool:
    if isinstance(value, list):
        # Tokenisers give plain lists of numbers.
        return len(value) > 1 and all(isinstance(entry, Real) for entry in value)
    return isinstance(value, Real) or (hasattr(value, "shape") and hasattr(value, "dtype"))


def _leaves(record: Any) -> Iterator[Any]:
    if _is_leaf(record):
        yield record
    elif isinstance(record, Mapping | list | tuple):
        for part in record.values() if isinstance(record, Mapping) else record:
            yield from _leaves(part)


def _replaced(record: Any, old: Any, new: Any) -> Any:
    if record is old:
        return new
    if _is_leaf(record) or not isinstance(record, Mapping | list | tuple):
        return record
    if isinstance(record, Mapping):
        return {key: _replaced(part, old, new) for key, part in record.items()}
    parts = [_replaced(part, old, new) for part in record]
    return record._make(parts) if hasattr(record, "_make") else type(record)(parts)


def _array(leaf: Any) -> np.ndarray:
    if isinstance(leaf, torch.Tensor):
        leaf = leaf.detach().cpu()
        return (leaf.float() if leaf.is_floating_point() else leaf).numpy()
    array = np.asarray(leaf)
    return array if array.dtype.kind in "iuf" else np.zeros(0)


def magnitude(record: Any) -> float:
    """The norm of its real numbers, infinite for a NaN; or the length of a record without any."""
    length, norm, _, _ = _traits(record)
    return float(np.nan_to_num(norm, nan=np.inf, posinf=np.inf)) or length


def _traits(record: Any) -> tuple[int, float, tuple[float, ...], int]:
    """Its length without padding, the norm of its real numbers, its label, and its size."""
    arrays = [_array(leaf) for leaf in _leaves(record)]
    lengths = [
        np.count_nonzero(a)
        if a.dtype.kind == "f"
        else a.size - np.unique(a, return_counts=True)[1].max()
        for a in arrays
        if a.size > 1
    ]
    norm = sum(float(np.square(a, dtype=np.float64).sum()) for a in arrays if a.dtype.kind == "f")
    label = tuple(a.item() for a in arrays if a.size == 1 and float(a.item()).is_integer())
    return int(max(lengths, default=0)), norm**0.5, label, sum(a.size for a in arrays)


class Survey:
    """A bounded look through a data set, at evenly spread records.

    Attributes:
        extremes: the longest, the shortest, the largest, the faintest and the rarest label.
        outliers: those of them that lie far from the median.
        bland: the other indices, those with the commonest label and the least length first.
        spoilt: a record that is not finite, if there is one.
        sizes: the number of entries in each surveyed record, by its index.
    """

    def __init__(self, data: Records) -> None:
        entries = max(_traits(data.fetch([0])[0])[3], 1)
        count = min(len(data), _MOST_RECORDS, max(16, _MOST_ENTRIES // entries))
        indices = np.linspace(0, len(data) - 1, count).astype(int).tolist()
        records = dict(zip(indices, data.fetch(indices), strict=True))
        traits = {index: _traits(record) for index, record in records.items()}
        self.spoilt = next((i for i, entry in traits.items() if not np.isfinite(entry[1])), None)
        traits = {i: entry for i, entry in traits.items() if np.isfinite(entry[1])} or traits
        self.sizes = {index: entry[3] for index, entry in traits.items()}
        labels = Counter(entry[2] for entry in traits.values())
        keys: dict[str, Callable[[int], float]] = {
            "the longest record": lambda i: traits[i][0],
            "the record with the rarest label": lambda i: -labels[traits[i][2]],
            "the largest record": lambda i: traits[i][1],
            _FAINTEST: lambda i: -traits[i][1],
            "the shortest record": lambda i: -traits[i][0],
        }
        chosen: dict[int, str] = {}
        far: set[int] = set()
        for what, key in keys.items():
            if key(best := max(traits, key=key)) > min(map(key, traits)):
                chosen.setdefault(best, what)
                small, large = sorted(map(abs, (key(best), np.median([*map(key, traits)]))))
                far.update([best] * bool(large > _FAR * small))
        self.extremes = [
            Candidate(index, records[index], is_faint=what == _FAINTEST)
            for index, what in chosen.items()
        ]
        self.outliers = [candidate for candidate in self.extremes if candidate.index in far]
        self.ordinary = [index for index in traits if index not in chosen] or list(traits)
        self.bland = sorted(self.ordinary, key=lambda i: (-labels[traits[i][2]], traits[i][0]))


def _scaled(leaf: Any, factor: float) -> Any:
    return [entry * factor for entry in leaf] if isinstance(leaf, list) else leaf * factor


def _inputs(record: Any, kinds: str) -> tuple[Any, np.ndarray] | None:
    """The first leaf of these kinds of number; for whole numbers, one with several entries."""
    pairs = ((leaf, _array(leaf)) for leaf in _leaves(record))
    return next(
        ((x, a) for x, a in pairs if a.dtype.kind in kinds and a.size > (kinds != "f")), None
    )


def changed(index: int, record: Any) -> list[Candidate]:
    """The record with its input scaled up, scaled down, or made of one token."""
    versions = {}
    # Whole numbers may be indices and values up to 1 probabilities. Out of range, either
    # aborts a CUDA context.
    if (found := _inputs(record, "f")) and not np.array_equal(found[1], found[1].round()):
        if found[1].min() < 0 or found[1].max() > 1:
            versions[SCALED_UP] = found[0], _scaled(found[0], 100.0)
        versions[_SCALED_DOWN] = found[0], _scaled(found[0], 1e-4)
    if found := _inputs(record, "iu"):
        leaf, token = (
            found[0],
            found[1].flat[found[1].size // 2 if found[1].flat[0] <= 0 else 0].item(),
        )
        same = [token] * len(leaf) if isinstance(leaf, list) else leaf * 0 + token
        versions["every token set to one value"] = leaf, same
    return [Candidate(index, _replaced(record, *swap), change) for change, swap in versions.items()]
