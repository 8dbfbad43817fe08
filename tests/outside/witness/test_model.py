import copy
import pickle

import pytest
import torch
from torch.nn import functional

from fdp_torch.outside.witness.model import Witness, displacement


def test_a_record_has_a_gradient_on_its_own_row_however_far_that_has_moved(device):
    model = Witness(5).to(device)
    for start in (0.0, 30.0):
        model.table.weight.data.fill_(start)
        model.zero_grad()
        logits = model(torch.tensor([[2], [3]], device=device))
        labels = torch.zeros(2, dtype=torch.long, device=device)
        functional.cross_entropy(logits, labels, reduction="sum").backward()
        assert not logits.any()
        assert displacement(model.table.weight.grad).tolist() == pytest.approx(
            [0, 0, -500, -1000, 0]
        )


def test_only_passes_that_are_differentiated_are_reported_and_each_only_once():
    model, batches = Witness(5), []
    model.listener = lambda weights, rows, gradients: batches.append(rows.flatten().tolist())
    model(torch.tensor([[0]]))
    with torch.no_grad():
        model(torch.tensor([[1]]))
    loss = model(torch.tensor([[2], [4]])).sum()
    loss.backward(retain_graph=True)
    loss.backward()
    assert batches == [[2, 4]]
    assert copy.deepcopy(model).listener is pickle.loads(pickle.dumps(model)).listener is None


def test_a_copy_of_the_arrays_has_the_gradients_and_reports_nothing():
    model, batches = Witness(5), []
    model.listener = lambda weights, rows, gradients: batches.append(rows.tolist())
    arrays = model.as_arrays()
    sent = pickle.loads(pickle.dumps(arrays))
    assert (sent.gradients(sent.weights, [3]) == arrays.gradients(arrays.weights, [3])).all()
    assert batches == [[3]]
