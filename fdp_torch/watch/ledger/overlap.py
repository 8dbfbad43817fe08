"""Which trainings share records: their `Rows` go in, and parts that share no record come out.

Subsets of one data set are compared by index, which is exact. Other records are compared by what
they hold. Two people can have equal rows, though, and in a table of a few categories most do. So
equal rows count as one record only if two data sets share clearly more of them than their own
duplicates would explain. The tests in test_overlap.py hold the constants from both sides.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import gammainccinv, pdtrc

from fdp_torch.watch.ledger.rows import Rows

# Equal rows are surely the same records if chance gives so many less often than the first level,
# and are taken for different records if it does more often than the second.
_SURE_LEVEL = 1e-9
_DOUBTFUL_LEVEL = 0.01
# Counts of equal pairs vary more than Poisson counts do where some rows are very common.
_MARGIN = 2.0
# Two lists with the same rows, in any order, are the same records if so many of those differ.
_LEAST_DISTINCT = 16


class Share(NamedTuple):
    """A training's parts of the data, and whether it may hold records of other parts too."""

    parts: frozenset[int]
    may_overlap: bool = False


class Overlap(NamedTuple):
    """The share of each `Rows` by its key, and how many equal rows are put down to chance."""

    shares: dict[bytes, Share]
    coincidences: int = 0


def overlap_of(all_rows: Sequence[Rows]) -> Overlap:
    """Cut the data into parts. One `Rows` may come several times, as from several processes."""
    by_key = {rows.key: rows for rows in all_rows}
    by_key |= {rows.key: rows for rows in all_rows if rows.contents is not None}
    indexed = {key: rows.indices for key, rows in by_key.items() if rows.indices is not None}
    if len({by_key[key].source for key in indexed}) <= 1:
        parts = _parts(_counts(list(indexed.values())))
        known = Overlap(dict(zip(indexed, map(Share, parts), strict=True)))
    else:
        known = _by_contents([rows for rows in by_key.values() if rows.contents is not None])
    # Whatever else is unknown, a training shares its records with its own other rounds.
    unknown = [key for key in by_key if key not in known.shares]
    own = {key: Share(frozenset({-1 - at}), len(by_key) > 1) for at, key in enumerate(unknown)}
    return Overlap(known.shares | own, known.coincidences)


def _by_contents(all_rows: Sequence[Rows]) -> Overlap:
    alike: dict[bytes, list[Rows]] = defaultdict(list)
    hashes = {}
    for rows in all_rows:
        assert rows.contents is not None
        in_order = np.sort(rows.contents.inputs)
        key = in_order.tobytes() if len(np.unique(in_order)) >= _LEAST_DISTINCT else rows.key
        alike[key].append(rows)
        hashes[key] = in_order
    counts = _counts(list(hashes.values()))
    shares, coincidences = _shares(counts)

    # Other inputs with the same labels in the same order may be features of the same records.
    labels = [{rows.contents.labels for rows in each if rows.contents} for each in alike.values()]
    # So may those with the same few distinct rows.
    for of_one, in_order in zip(labels, hashes.values(), strict=True):
        of_one.add(in_order.tobytes())
    holders = Counter(label for of_one in labels for label in of_one - {None})
    by_key: dict[bytes, Share] = {}
    for same, share, its_labels in zip(alike.values(), shares, labels, strict=True):
        may_overlap = share.may_overlap or any(holders[label] > 1 for label in its_labels)
        by_key |= {rows.key: Share(share.parts, may_overlap) for rows in same}
    return Overlap(by_key, coincidences)


def _counts(lists: Sequence[NDArray[np.integer]]) -> sparse.csr_array:
    """How often each list holds each of the values that occur."""
    if not lists:
        return sparse.csr_array((0, 0))
    values, columns = np.unique(np.concatenate(lists), return_inverse=True)
    owners = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
    entries = np.ones(len(owners))
    return sparse.csr_array((entries, (owners, columns)), shape=(len(lists), len(values)))


def _part_of_each_value(counts: sparse.csr_array) -> NDArray[np.int64]:
    """Values that are in the same lists form one part."""
    labels = np.zeros(counts.shape[1], dtype=np.int64)
    for columns in _columns_by_row(counts):
        _, within = np.unique(labels[columns], return_inverse=True)
        labels[columns] = labels.max(initial=0) + 1 + within
    return np.unique(labels, return_inverse=True)[1]


def _parts(counts: sparse.csr_array) -> list[frozenset[int]]:
    labels = _part_of_each_value(counts)
    return [frozenset(np.unique(labels[columns]).tolist()) for columns in _columns_by_row(counts)]


def _columns_by_row(counts: sparse.csr_array) -> list[NDArray[np.int32]]:
    return np.split(counts.indices, counts.indptr[1:-1]) if counts.shape[0] else []


def _shares(counts: sparse.csr_array) -> tuple[list[Share], int]:
    """The share of each list of hashes, and how many equal rows are put down to chance."""
    own = [frozenset({place}) for place in range(counts.shape[0])]
    sizes = counts.sum(axis=1)
    products = (counts @ counts.T).tocoo()
    across = sparse.triu(products, k=1).tocoo()
    if not across.nnz:
        return list(map(Share, own)), 0
    equal_within = (products.diagonal() - sizes).sum() / 2
    pairs_within = max(float(sizes @ (sizes - 1)) / 2, 1.0)
    pairs_across = float(sizes.sum() ** 2 - sizes @ sizes) / 2

    def most_chance(level: float) -> float:
        """That two different records are equal, as far as the duplicates within lists allow."""
        return float(_MARGIN * gammainccinv(equal_within + 1, level) / pairs_within)

    def is_beyond_chance(level: float) -> NDArray[np.bool_]:
        """For each pair of lists with equal rows: by itself, or together with all such pairs."""
        chance = most_chance(level**0.5)
        by_itself = pdtrc(across.data - 1, chance * sizes[across.row] * sizes[across.col])
        together = pdtrc(across.data.sum() - 1, chance * pairs_across)
        return np.minimum(by_itself * len(own) ** 2 / 2, together) < level**0.5

    is_doubtful = is_beyond_chance(_DOUBTFUL_LEVEL)
    if not is_doubtful.any():
        is_in_several = (counts > 0).sum(axis=0) > 1
        return list(map(Share, own)), int(counts.sum(axis=0)[is_in_several].sum())
    doubted = {*across.row[is_doubtful].tolist(), *across.col[is_doubtful].tolist()}
    if not is_beyond_chance(_SURE_LEVEL).any():
        return [Share(parts, place in doubted) for place, parts in enumerate(own)], 0
    if not equal_within:
        return list(map(Share, _parts(counts))), 0

    # Some of the parts may be made of coincidences alone, and those must accuse nobody.
    labels = _part_of_each_value(counts)
    by_chance = most_chance(_SURE_LEVEL**0.5) * float(sizes.max()) ** 2
    is_real = pdtrc(np.bincount(labels) - 1, by_chance) < _SURE_LEVEL**0.5
    shares = []
    for place, parts in enumerate(_parts(counts)):
        real = {len(own) + part for part in parts if is_real[part]}
        shares.append(Share(own[place] | real, may_overlap=len(real) < len(parts)))
    return shares, 0
