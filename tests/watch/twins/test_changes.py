"""The data that twin runs are given: any column, within its range, in a few copies' memory."""

import contextlib
import copy
import datetime
import decimal
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder
from torch.nn import functional

import fdp_torch as fdp
from fdp_torch.records.column import entries
from fdp_torch.records.fields import numbers_in
from fdp_torch.watch.twins.bold_record import Boldness
from fdp_torch.watch.twins.changes import copied, most_replaced, one_changed
from fdp_torch.watch.twins.columns import columns_of
from fdp_torch.watch.twins.extremes import Extremes
from tests import stand_in

SIZE = 150
RANDOM = np.random.default_rng(0)
REALS = RANDOM.normal(size=SIZE)
COUNTS = RANDOM.integers(1, 500, SIZE)
DAYS = [datetime.date(2001, 1, 1) + datetime.timedelta(int(count)) for count in COUNTS]
WITHOUT = Extremes(has_holder=False, with_words=True)
WITH_ONE = Extremes(has_holder=True, with_words=True)

COLUMNS = {
    "lists of any length": [list(range(count, count + count % 5)) for count in COUNTS.tolist()],
    "lists of words": [[f"w{count}"] * (count % 3) for count in COUNTS],
    "arrays": list(RANDOM.normal(size=(SIZE, 2, 3))),
    "tensors of any length": [torch.randn(1 + count % 4, 2) for count in COUNTS],
    "dicts and gaps": [{"k": count, "x": [0.5 * count]} if count % 4 else None for count in COUNTS],
    "tuples of any length": [(count, 0.1)[: 1 + count % 2] for count in COUNTS],
    "sets": [{count, 1} for count in COUNTS],
    "all types": [(count, str(count), None, 0.3 * count, b"x")[count % 5] for count in COUNTS],
    "huge numbers": [10**30 + count for count in COUNTS.tolist()],
    "decimals": [decimal.Decimal(count) / 10 for count in COUNTS.tolist()],
    "the last dates": [datetime.date.max - (day - DAYS[0]) * (day > DAYS[0]) for day in DAYS],
    "times with a zone": pd.to_datetime(DAYS)
    .tz_localize("UTC")
    .as_unit("ns")
    .where(COUNTS % 7 > 0),
    "durations": pd.to_timedelta(COUNTS, "D"),
    "periods": pd.PeriodIndex(DAYS, freq="M"),
    "intervals": pd.cut(REALS, 5),
    "categories of reals": pd.Categorical(REALS),
    "ordered categories": pd.Categorical([f"c{count % 4}" for count in COUNTS], ordered=True),
    "counts with gaps": pd.array([count if count % 6 else None for count in COUNTS], "Int16"),
    "strings with gaps": pd.array([f"a {count}" if count % 6 else None for count in COUNTS]),
    "sparse reals": pd.arrays.SparseArray(np.maximum(REALS, 0), fill_value=0.0),
    "half precision": REALS.astype(np.float16),
    "not finite": np.where(COUNTS % 5, REALS, [np.nan, np.inf] * (SIZE // 2)),
    "complex": REALS * 1j,
}


def spelled(data):
    return [[repr(each) for each in entries(column)] for column in columns_of(data)]


def changed_rows(first, second):
    pairs = zip(spelled(first), spelled(second), strict=True)
    return [[k for k in range(SIZE) if one[k] != two[k]] for one, two in pairs]


def check_changes(data):
    before = copy.deepcopy(spelled(data))
    assert spelled(copied(data)) == before
    assert all(len(rows) > SIZE / 4 for rows in changed_rows(data, most_replaced(data, 0)))
    for boldness in Boldness:
        changed = one_changed(data, boldness, 0)
        assert type(changed) is type(data)
        assert list(getattr(changed, "dtypes", [])) == list(getattr(data, "dtypes", [])) or (
            "category" in map(str, data.dtypes)
        )
        first, *others = changed_rows(data, changed)
        assert len(first) == 1
        assert all(rows == first for rows in others)
    rows = changed_rows(one_changed(data, WITHOUT, 0), one_changed(data, WITH_ONE, 1))
    assert len({row for some in rows for row in some}) == 1
    assert spelled(data) == before


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_of_any_kind_is_changed_and_keeps_its_type(name):
    check_changes(pd.DataFrame({"x": REALS, "other": COLUMNS[name]}, index=COUNTS))
    check_changes({"x": REALS, "other": list(COLUMNS[name])})


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_a_sparse_matrix_is_changed(kind):
    check_changes(kind(np.maximum(RANDOM.normal(size=(SIZE, 30)), 0)))


def test_a_data_set_of_hugging_face_is_changed():
    datasets = pytest.importorskip("datasets")
    names = "lists of any length", "lists of words"
    check_changes(
        datasets.Dataset.from_dict({"x": REALS} | {name: COLUMNS[name] for name in names})
    )


@pytest.mark.parametrize("size", [8, 40, 64])
def test_most_of_a_few_records_are_replaced_too(size):
    assert (most_replaced(REALS[:size], 0) != REALS[:size]).mean() > 0.5


def test_many_columns_of_categories_do_not_keep_every_record():
    tokens = np.random.default_rng(0).integers(50, size=(128, 12))
    labels = np.arange(128) < 4
    changed_tokens, changed_labels = most_replaced((tokens, labels), 0)
    assert (changed_tokens != tokens).any(axis=1).mean() > 0.2
    assert changed_labels.sum() >= 4


def test_a_copy_shares_no_cell_with_the_data():
    frame = pd.DataFrame({"visits": [[count] for count in COUNTS]})
    copied(frame)["visits"].iloc[0].append(0)
    assert len(frame["visits"].iloc[0]) == 1


def test_a_column_that_cannot_be_copied_is_refused_by_name():
    frame = pd.DataFrame({"x": REALS, "guard": [threading.Lock() for _ in REALS]})
    with pytest.raises(fdp.InputError, match=r"data\[1\]\['guard'\] cannot be copied"):
        fdp.audit_pipeline(len, (REALS, frame))


TABLE = np.c_[COUNTS, COUNTS % 3, -COUNTS, REALS]


@pytest.mark.parametrize("how", [*Boldness, WITHOUT, WITH_ONE])
@pytest.mark.parametrize("form", [np.array, torch.tensor, np.ndarray.tolist, pd.DataFrame])
def test_whole_numbers_stay_in_their_range_whatever_their_type(form, how):
    for seed in range(3):
        table = np.asarray(one_changed(form(TABLE), how, seed))
        is_inside = ((TABLE.min(axis=0) <= table) & (table <= TABLE.max(axis=0))).all(axis=0)
        is_bold = how in (Boldness.FAR_REALS, Boldness.NEW_WORDS)
        assert is_inside.tolist() == [True, True, True, not is_bold]
        assert not (table[:, :3] % 1).any()


@pytest.mark.parametrize("how", [Boldness.SWAPPED, WITHOUT, WITH_ONE])
def test_a_position_stays_within_its_own_record(how):
    texts = [RANDOM.integers(900, size=count) for count in COUNTS]
    for seed in range(5):
        changed = one_changed({"texts": texts, "last": COUNTS - 1}, how, seed)
        assert (changed["last"] < list(map(len, changed["texts"]))).all()


@pytest.mark.parametrize("how", [None, Boldness.FAR_REALS, WITH_ONE])
@pytest.mark.parametrize(
    "form", [np.array, list, pd.DataFrame, lambda table: (table * 255).astype(np.uint8)]
)
def test_a_change_takes_a_few_copies_of_the_data(form, how):
    table = RANDOM.random((3_000, 300), dtype=np.float32)
    data = form(table[:, :20].repeat(6, axis=0) if form is pd.DataFrame else table)
    size = sum(each.nbytes for each in numbers_in([np.asarray(data)])[0].values())
    tracemalloc.start()
    try:
        most_replaced(data, 0) if how is None else one_changed(data, how, 0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3.5 * size


def on_accelerator(fit):
    """``fit`` beside a lookup by every number of the table, which one out of range would end."""

    def run(data):
        is_real = torch.cuda.is_available()
        with contextlib.nullcontext("cuda") if is_real else stand_in.plugged_in() as device:
            columns = torch.tensor(data[["count", "real"]].to_numpy(), device=device)
            functional.embedding((columns + 5).long(), torch.ones(505, 1, device=device)).cpu()
        return fit(data)

    return run


FRAME = pd.DataFrame(
    {
        "count": np.minimum(COUNTS, 480),
        "real": REALS,
        "day": DAYS,
        "ward": [f"ward {count % 5}" for count in COUNTS],
        "note": [f"seen for w{count % 100}" for count in COUNTS],
    }
)
FITTED = {
    "a largest count that several records hold": lambda frame: frame["count"].max(),
    "a range": lambda frame: MinMaxScaler().fit(frame[["real"]]).data_max_,
    "the last day": lambda frame: frame["day"].max(),
    "categories": lambda frame: OneHotEncoder().fit(frame[["ward"]]).categories_,
    "a vocabulary": lambda frame: sorted(CountVectorizer().fit(frame["note"]).vocabulary_),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTED)
def test_an_extreme_is_found_with_no_value_out_of_range(name):
    report = fdp.audit_pipeline(on_accelerator(FITTED[name]), FRAME, seed=0)
    assert [finding.check for finding in report.findings] == ["fitted_on_data"], report


def test_the_largest_token_is_found_though_every_record_holds_it():
    tokens = RANDOM.integers(90, size=(SIZE, 600))
    assert (tokens.max(axis=1) == 89).mean() > 0.95
    assert fdp.audit_pipeline(np.max, tokens, seed=0).violated


@pytest.mark.skipif(torch.cuda.is_available(), reason="only the stand-in shows what ended it")
def test_no_twin_trips_an_assertion_of_the_device():
    def fit(frame):
        # A twin that fails is passed over, so this one shows as a leak instead.
        with contextlib.suppress(RuntimeError):
            return on_accelerator(len)(frame)
        return stand_in.card.failed_assertion

    fdp.audit_pipeline(fit, FRAME, seed=0).assert_passed()


@pytest.mark.slow
def test_a_noised_extreme_within_public_bounds_is_no_finding():
    def fit(frame):
        return frame["count"].clip(0, 500).max() + np.random.laplace(scale=500)

    assert fdp.audit_pipeline(on_accelerator(fit), FRAME, seed=0).inconclusive
