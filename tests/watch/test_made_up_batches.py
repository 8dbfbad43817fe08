"""A program's own loop, as a probe, is given no larger batches than it takes itself."""

import pytest
import torch
from opacus.utils.batch_memory_manager import BatchMemoryManager
from torch.nn import functional
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from tests.catalogue.field.training import CLASSES, FEATURES, Training
from tests.watch.commands import in_clean_process

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("physical", "weight"), [(2, 1.0), (2, 25.0), (5, 1.0)])
def test_a_loop_with_small_batches_is_probed_within_them(physical, weight):
    def fit(data):
        net = torch.nn.Linear(FEATURES * 4, CLASSES)
        training = Training(net, TensorDataset(*data), loading={"batch_size": 20}, max_grad_norm=20)
        weights = torch.tensor([1.0, weight, 1.0])
        with BatchMemoryManager(
            data_loader=training.loader,
            max_physical_batch_size=physical,
            optimizer=training.optimizer,
        ) as batches:
            for inputs, labels in batches:
                if len(inputs) > physical:
                    raise torch.OutOfMemoryError
                training.optimizer.zero_grad()
                functional.cross_entropy(training.model(inputs), labels, weights).backward()
                training.optimizer.step()
        return net

    @in_clean_process
    def _():
        torch.manual_seed(0)
        inputs = torch.randn(200, FEATURES * 4)
        report = fdp.audit_pipeline(fit, (inputs, (inputs[:, 0] > 1).long()), seed=0)
        (entry,) = (each for each in report.coverage if each.check == "sensitivity")
        assert (entry.status == "passed") == (weight == 1), entry
        assert "fail" not in entry.reason
