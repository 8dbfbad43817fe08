"""``fdp.study``, on mechanisms and on batches of scores."""

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.studies.api import study


def batch(audits=40, pairs=300):
    noise = torch.randn(2, audits, pairs, generator=torch.Generator().manual_seed(0))
    return {"in_scores": noise[0] + 1, "out_scores": noise[1]}


def test_a_batch_keeps_a_true_claim_and_rejects_a_false_one_even_if_sorted(device):
    sides = batch()
    sides["in_scores"] = sides["in_scores"].sort(descending=True).values.to(device)
    sides["out_scores"] = sides["out_scores"].sort().values.to(device)
    result = study(**sides, claim=[fdp.GaussianDP(1), fdp.GaussianDP(0.2)])
    assert result.settings["device"] == device.type
    assert result.metrics(0)["rejection_rate"] <= 0.1
    assert result.metrics(1)["rejection_rate"] == 1
    assert (result.trials, result.samples_used.max()) == (40, 300)


def test_each_row_is_one_audit(monkeypatch):
    monkeypatch.setattr("fdp_torch.studies.study._CPU_BATCH", 4000)
    sides = batch(audits=5)
    sides["in_scores"][[1, 4]] += 3
    arrays = {name: side.numpy() for name, side in sides.items()}
    result = study(**arrays, claim=fdp.GaussianDP(1.5))
    assert result.violated[:, 0].tolist() == [False, True, False, False, True]


def test_a_batch_may_lie_on_a_device_without_float64(device_without_float64):
    sides = batch(audits=4)
    moved = {name: side.to(device_without_float64) for name, side in sides.items()}
    results = [study(**each, claim=fdp.GaussianDP(0.2)) for each in (sides, moved)]
    assert np.array_equal(*(result.samples_used for result in results))


def test_flat_scores_are_resampled():
    flat = {name: side[0] for name, side in batch().items()}
    result = study(**flat, claim=fdp.GaussianDP(0.2), trials=5, parameters={"replace": True})
    assert result.settings["mechanism"]["replace"]
    assert result.violated.all()


def test_a_result_shows_itself():
    def release(data, rng, note):
        return float(data.sum()) + rng.normal(scale=0.1)

    inputs = torch.ones(1), torch.zeros(1)
    parameters = {"note": "<b>", "api_key": "hush"}
    result = study(
        lambda data, rng, api_key, note: release(data, rng, note),
        *inputs,
        parameters=parameters,
        claim=fdp.GaussianDP(1),
        trials=3,
    )
    assert repr(result) == "<StudyResult: 100% of 3 trials rejected 1-GDP>"
    assert result.details().startswith(str(result))
    assert "method.name=combined" in result.details()
    assert "hush" not in f"{result.details()}{result.settings}"
    assert all(isinstance(value, str | int | float) for value in result.metrics().values())
    page = result._repr_html_()
    assert "note=&lt;b&gt;" in page
    assert "<td>100%</td>" in page


def test_a_built_in_mechanism_is_held_to_its_own_claim():
    result = study("count", parameters={"epsilon": 2}, trials=2, max_pairs=60)
    assert result.settings["claims"][0]["epsilon"] == 2


CLAIM = {"claim": fdp.GaussianDP(1)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give a mechanism"),
        ({"mechanism": "normal"}, "choose from gaussian"),
        ({"mechanism": "count"}, "needs parameters"),
        ({"mechanism": "gaussian", "parameters": {"sigma": 1}}, "takes mu, not sigma"),
        ({"mechanism": "gaussian", "in_data": [1]}, "in_data would have no effect"),
        ({"mechanism": sum}, "needs in_data"),
        ({"mechanism": torch.ones(2, 9)}, "in_scores="),
        (batch(), "give a claim"),
        (batch() | CLAIM | {"trials": 3}, "trials would have no effect"),
        (batch() | CLAIM | {"max_pairs": 301}, "too few scores"),
        (batch(pairs=0) | CLAIM, "too few scores"),
        (batch() | CLAIM | {"out_scores": torch.ones(3, 300)}, "as many audits"),
        (batch() | CLAIM | {"out_scores": torch.full((40, 300), torch.nan)}, "must be finite"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(fdp.InputError, match=message):
        study(**arguments)
