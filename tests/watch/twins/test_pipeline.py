import copy
import functools
import io
import json
import os
import pickle
import random
import secrets
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import torch
from numpy.random import laplace
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier
from torch.utils.data import Dataset, Subset, TensorDataset

import fdp_torch as fdp
from fdp_torch.watch.twins.bold_record import Boldness
from fdp_torch.watch.twins.changes import most_replaced, one_changed
from fdp_torch.watch.twins.columns import columns_of
from tests.catalogue.field.training import FEATURES, Training
from tests.watch.commands import in_clean_process

audit = functools.partial(fdp.audit_pipeline, seed=0)
RANDOM, SIZE = np.random.default_rng(0), 200
X, Y = RANDOM.normal(size=(SIZE, FEATURES)), RANDOM.integers(3, size=SIZE)
WARDS = RANDOM.choice(["oncology", "maternity", "surgery"], SIZE)
TEXTS = [f"patient has {ward} note{k % 70}" for k, ward in enumerate(WARDS)]
FRAME = pd.DataFrame(
    {
        "bmi": X[:, 0],
        "age": RANDOM.integers(18, 90, SIZE),
        "ward": WARDS,
        "kind": pd.Categorical(WARDS),
        "smokes": Y > 0,
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(RANDOM.integers(900, size=SIZE), "D"),
    },
    index=np.arange(SIZE)[::-1] * 2,
)


class Computed(Dataset):
    def __len__(self):
        return SIZE

    def __getitem__(self, index):
        return {"x": torch.tensor(X[index]), "y": int(Y[index])}


def split_and_scale(x):
    return StandardScaler().fit(train_test_split(x)[0])


def closure(x):
    mean = x.mean(axis=0)
    return lambda new: new - mean


FITTED = {
    "a scaler": (lambda x: {"scaler": StandardScaler().fit(x)}, X, "result.scaler.mean_"),
    "a scaler after a random split": (split_and_scale, X, "result."),
    "a mixture with a random start": (lambda x: GaussianMixture(2).fit(x[:, :2]), X, "result."),
    "a tree": (lambda d: DecisionTreeClassifier(random_state=0).fit(*d), (X, Y), "tree_"),
    "a closure": (closure, torch.tensor(X), "result.mean"),
    "a vocabulary": (lambda texts: CountVectorizer().fit(texts), TEXTS, "vocabulary_"),
    "categories": (lambda f: OneHotEncoder().fit(f[["ward"]]), FRAME, "categories_"),
    "postal codes": (lambda zips: np.unique(zips), 10_001 * (1 + Y), "result"),
    "a code of one record": (lambda codes: np.unique(codes), np.r_[Y[1:], 3], "result"),
    "the index": (lambda f: list(f.index), FRAME.rename(index="person {}".format), "result"),
    "frequencies": (lambda f: {"counts": Counter(f["ward"])}, FRAME, "result.counts"),
    "class frequencies": (lambda d: np.bincount(d["y"]), {"x": X, "y": Y}, "result"),
    "the last day": (lambda f: SimpleNamespace(end=f["day"].max()), FRAME, "result.end"),
    "the oldest": (lambda f: [int(f["age"].max())], FRAME, "result"),
    "a share": (lambda f: f["smokes"].mean(), FRAME, "result"),
    "a sparse mean": (lambda x: x.mean(), scipy.sparse.csr_matrix(X), "result"),
    "a data set's labels": (lambda d: sum(r["y"] for r in d), Computed(), "result"),
    "a subset's mean": (
        lambda d: sum(x for (x,) in d),
        Subset(TensorDataset(torch.tensor(X)), range(100)),
        "result",
    ),
    "a noised mean with no bound": (lambda x: x.mean() + np.random.laplace(0, 1e-3), X, "result"),
}


@pytest.mark.parametrize("name", FITTED)
def test_what_is_fitted_on_raw_data_is_named_and_never_quoted(name, tmp_path):
    fit, data, words = FITTED[name]
    report = audit(fit, data)
    assert [finding.check for finding in report.findings] == ["fitted_on_data"], report
    assert words in report.findings[0].message
    assert "oncology" not in json.dumps(fdp.write_report(report, tmp_path))


def test_the_size_and_random_numbers_alone_pass():
    def fit(frame):
        return len(frame), list(frame.columns), np.random.default_rng().random(), torch.rand(3)

    audit(fit, FRAME).assert_passed()


def seeded_by_hand(size):
    np.random.seed(0)
    return np.random.laplace(size=size)


NOISES = {
    "NumPy's": lambda size: np.random.laplace(size=size),
    "imported by name": lambda size: laplace(size=size),
    "seeded by hand": seeded_by_hand,
    "a generator's": lambda size: np.random.default_rng(1).laplace(size=size),
    "torch's": lambda size: torch.randn(size, generator=torch.Generator().manual_seed(1)).numpy(),
    "a RandomState's": lambda size: np.random.RandomState(1).laplace(size=size),
    "SciPy's, in whole numbers": lambda size: scipy.stats.dlaplace(1).rvs(size),
    "Python's": lambda size: np.array([random.gauss(0, 1) for _ in range(size)]),
    "a secure generator's": lambda size: np.array([secrets.randbelow(2**20) for _ in range(size)]),
}


@pytest.mark.parametrize("noise", NOISES)
def test_a_private_histogram_is_no_finding_and_can_be_declared(noise):
    def fit(x):
        return {
            "histogram": np.histogram(x[:, 0], 5, (-3, 3))[0] + NOISES[noise](5),
            "size": len(x),
        }

    report = audit(fit, X)
    assert report.inconclusive
    assert "result.histogram" in report.doubt
    audit(fit, X, declared=["histogram"]).assert_passed()


def test_a_declaration_covers_nothing_else():
    report = audit(lambda x: {"a": x.sum(), "ab": x.max()}, X, declared=["a"])
    assert "changes result.ab," in report.findings[0].message


def trained(data, device="cpu", scale=lambda x: x, **options):
    inputs, labels = torch.tensor(scale(data[0])).float(), torch.tensor(data[1])
    training = Training(
        torch.nn.Linear(FEATURES, 3).to(device), TensorDataset(inputs, labels), **options
    )
    for _ in range(3):
        for batch in training.loader:
            training.plain_step([part.to(device) for part in batch])
    return training.net


def test_a_private_training_passes_and_the_caller_keeps_data_and_rng_state():
    @in_clean_process
    def _():
        data, results = (X.copy(), Y.copy()), []
        torch.manual_seed(1)
        report = audit(lambda d: results.append(trained(d)) or results[-1], data)
        report.assert_passed()
        assert {e.status for e in report.coverage if e.check == "sensitivity"} == {"passed"}
        torch.manual_seed(1)
        (watched,) = results
        assert torch.equal(watched.weight, trained(data).weight)
        assert np.array_equal(data[0], X)


def test_a_scaler_that_is_not_returned_is_found_in_the_training_records():
    @in_clean_process
    def _():
        report = audit(lambda d: trained(d, scale=StandardScaler().fit_transform), (X, Y))
        assert "changes 200 of the 200 training records" in report.findings[0].message


def test_the_training_is_held_to_the_claim():
    @in_clean_process
    def _():
        report = audit(trained, (X, Y), claim=(0.5, 1e-5))
        assert [finding.check for finding in report.findings] == ["promise"]


def test_adaptive_clipping_is_a_mechanism_of_its_own():
    options = {"target_unclipped_quantile": 0.5, "clipbound_learning_rate": 0.2}
    options |= {"min_clipbound": 0.05, "max_clipbound": 5.0, "unclipped_num_std": 3.2}

    @in_clean_process
    def _():
        assert not audit(lambda d: trained(d, clipping="adaptive", **options), (X, Y)).violated


def test_the_seed_is_fresh_unless_it_is_given_and_the_report_has_it():
    def seed_of(**options):
        notes = fdp.audit_pipeline(len, X, **options).notes
        return next(note for note in notes if "give it the seed" in note)

    assert seed_of() != seed_of()
    assert seed_of(seed=17).endswith(" 17.")


def test_fit_writes_its_files_once(tmp_path):
    def fit(x):
        with open(tmp_path / "log", "a") as log:
            return log.write("a line\n")

    audit(fit, X).assert_passed()
    assert (tmp_path / "log").read_text() == "a line\n"


def in_a_folder(mean):
    os.makedirs("stats", exist_ok=True)
    np.save("stats/mean", mean)
    return "stats"


def in_a_log(mean):
    Path("run.log").write_text(str(mean))
    return "run.log"


RETURNED_FILES = {
    "a name": in_a_log,
    "bytes": lambda mean: {"file": os.fsencode(in_a_log(mean))},
    "a folder": in_a_folder,
    "an open file": lambda mean: open(in_a_log(mean)),  # noqa: SIM115
    "a buffer": lambda mean: io.BytesIO(pickle.dumps(mean)),
}


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize("name", RETURNED_FILES)
def test_a_returned_file_is_compared_by_its_content(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = audit(lambda x: RETURNED_FILES[name](x.mean()), X)
    assert "changes result" in report.findings[0].message


def test_a_saved_statistic_is_found_and_a_saved_constant_is_not(tmp_path):
    def fit(x, statistic):
        (tmp_path / "scale.txt").write_text(str(statistic(x)))
        return True

    report = audit(functools.partial(fit, statistic=np.max), X)
    assert "changes scale.txt" in report.findings[0].message
    audit(functools.partial(fit, statistic=len), X).assert_passed()


@pytest.mark.parametrize("is_public", [False, True])
def test_a_cache_of_an_earlier_call_hides_nothing_and_stays_as_it_is(is_public, tmp_path):
    cache = tmp_path / "cache.npy"
    np.save(tmp_path / "public.npy", np.ones(3))

    def fit(x):
        public = np.load(tmp_path / "public.npy")
        if not cache.exists():
            np.save(cache, public if is_public else x.mean(axis=0))
        return np.load(cache)

    fit(X)
    before = cache.read_bytes(), cache.stat().st_mtime_ns
    assert audit(fit, X).verdict == ("no_violation" if is_public else "violation")
    assert (cache.read_bytes(), cache.stat().st_mtime_ns) == before


def test_a_split_does_not_excuse_what_is_counted_after_it():
    report = audit(lambda y: np.bincount(train_test_split(y)[0]) + 0 * np.random.rand(), Y)
    assert [finding.check for finding in report.findings] == ["fitted_on_data"]


def test_a_function_that_returns_nothing_is_inconclusive():
    assert "returned nothing" in audit(lambda x: None, X).doubt


@pytest.mark.parametrize(
    ("fit", "data", "words"),
    [
        (X, len, "fit must be"),
        (len, "data.csv", "not str"),
        (len, iter(X), "known length"),
        (len, X[:3], "8 records"),
    ],
)
def test_bad_input_is_refused(fit, data, words):
    with pytest.raises(fdp.InputError, match=words):
        audit(fit, data)


STRUCTURED = np.array(list(zip(X[:, 0], Y, strict=True)), dtype=[("x", "f8"), ("y", "i8")])
FORMS = [
    X,
    torch.tensor(X).bfloat16(),
    WARDS,
    TEXTS,
    FRAME,
    STRUCTURED,
    X.tolist(),
    FRAME.to_numpy(),
]


@pytest.mark.parametrize("data", FORMS, ids=lambda data: type(data).__name__)
def test_changed_data_keeps_its_form_and_differs_in_every_column(data):
    def entries(some):
        return [[repr(entry) for entry in column] for column in columns_of(some)]

    before = copy.deepcopy(entries(data))
    for boldness in None, *Boldness:
        changed = most_replaced(data, 0) if boldness is None else one_changed(data, boldness, 0)
        assert type(changed) is type(data)
        for old, new in zip(before, entries(changed), strict=True):
            count = sum(one != two for one, two in zip(old, new, strict=True))
            assert count > SIZE / 4 if boldness is None else count == 1
    assert entries(data) == before
