"""A report names values in the program's own words, and never in those of a record."""

import collections
import hashlib
import json
import types

import pandas as pd
import pytest
import torch
from sklearn.preprocessing import StandardScaler
from torch import nn

import fdp_torch as fdp
from fdp_torch.records.vocabulary import Vocabulary, in_full, shown
from fdp_torch.watch.twins.returned import read_result

FRAME = pd.DataFrame(
    {
        "drug": ["Zolvex", "Quarbin", "Myxadol"] * 20,
        "clinic": [48_213, 90_577] * 30,
        "born": pd.to_datetime(["1961-08-04", "1987-02-19"] * 30),
        "dose": [0.1 * k for k in range(60)],
    }
)
DIAGNOSES = {48_213: "lupus", 90_577: "gout"}
SPELLINGS = {
    "one-hot columns": lambda frame: pd.get_dummies(frame["drug"], prefix="is").columns,
    "numbers as text": lambda frame: frame["clinic"].astype(str),
    "formatted dates": lambda frame: frame["born"].dt.strftime("%B"),
    "the start of a word": lambda frame: frame["drug"].str[:4],
    "a digest": lambda frame: [hashlib.sha256(each.encode()).hexdigest() for each in frame["drug"]],
    "a table of names": lambda frame: frame["clinic"].map(DIAGNOSES),
}


class Bag:
    def __init__(self, table):
        self.total = 1.0
        for key, value in table.items():
            setattr(self, key, value)


HOLDERS = {
    "dict": dict,
    "attributes": Bag,
    "namespace": lambda table: types.SimpleNamespace(**table),
    "layers": lambda table: nn.ModuleDict({key: nn.Linear(1, 1) for key in table}),
    "state": lambda table: {f"{key}.weight": torch.ones(1) for key in table},
    "tuple": lambda table: collections.namedtuple("Row", table, rename=True)(*table.values()),
}


def names_of(fit):
    vocabulary = Vocabulary.of(fit, [FRAME[title] for title in FRAME])
    return list(read_result(fit(FRAME), vocabulary).values)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_key_that_is_made_of_a_record_is_hidden(spelling, holder):
    spell, hold = SPELLINGS[spelling], HOLDERS[holder]
    names = names_of(lambda frame: {"means": hold(dict.fromkeys(spell(frame), 1.0))})
    text = " ".join(map(shown, names))
    assert "result.means.*" in text
    assert not [key for key in spell(FRAME) if key in text]


def helper(frame):
    return {"mean dose": frame["dose"].mean(), "bag": Bag({})}


def test_the_programs_own_names_are_shown():
    def fit(frame):
        net = nn.Sequential(nn.ModuleDict({"head": nn.Linear(1, 1)}))
        return dict(net=net, scaler=StandardScaler().fit(frame[["dose"]]), more=helper(frame))  # noqa: C408

    names = set(map(shown, names_of(fit)))
    assert {"result.net.0.head.weight", "result.scaler.mean_"} <= names
    assert {"result.more.mean dose", "result.more.bag.total"} <= names


def test_hidden_keys_are_still_told_apart():
    names = names_of(lambda frame: dict.fromkeys(frame["clinic"].astype(str), 1.0))
    assert {"result.48213", "result.90577"} <= set(map(in_full, names))


def by_clinic(frame):
    means = frame.groupby("clinic")["dose"].mean()
    heads = nn.ModuleDict({f"at_{key}": nn.BatchNorm1d(1) for key in means.index})
    for head, mean in zip(heads.values(), means, strict=True):
        head.running_mean += mean
    return {"means": {f"at_{key}": mean for key, mean in means.items()}, "heads": heads}


def test_a_report_hides_them_and_a_declaration_may_spell_them(tmp_path):
    report = fdp.audit_pipeline(by_clinic, FRAME, seed=0)
    assert "result.means.*" in report.findings[0].message
    declared = fdp.audit_pipeline(
        by_clinic, FRAME, seed=0, declared=["means.at_*", "heads", "Module*"]
    )
    declared.assert_passed()
    for number, each in enumerate([report, declared]):
        text = json.dumps(fdp.write_report(each, tmp_path / str(number))) + each.details()
        assert "at_48213" not in text
        assert "at_90577" not in text


def test_an_error_in_a_twin_quotes_nothing():
    def fit(frame):
        if not frame.equals(FRAME):
            raise ValueError(f"cannot take {frame['drug'].iloc[0]}")
        return len(frame)

    report = fdp.audit_pipeline(fit, FRAME, seed=0)
    assert "on other records failed (ValueError" in report.details()
    assert not [drug for drug in FRAME["drug"] if drug in report.details()]
