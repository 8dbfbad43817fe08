"""Probes and replays give a model only what it can take, and still find what they look for."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from tests.catalogue.field import sensitivity
from tests.catalogue.field.training import CLASSES, FEATURES, RECORDS, Training, perceptron, table
from tests.catalogue.field.trials import steps_to_catch

WIDTH = 64
NO_LOOKS = {"look_every": 1000, "method": fdp.Apt(), "significance": 0.001}


def training_on(device, net, data, **options):
    """Its ``inputs`` are all that the model has been called with."""
    training = Training(net.to(device), data, **options)
    training.inputs = inputs = []

    def loss(*batch):
        *given, labels = (part.to(device) for part in batch)
        inputs.append(batch[0].numpy().tolist())
        return functional.cross_entropy(training.model(*given), labels)

    training.loss = loss
    return training


def statuses(monitor):
    return {entry.check: entry.status for entry in monitor.report().coverage}


class Lookups(nn.Module):
    """Each of the first columns picks a row of its own table, by way of ``code``."""

    def __init__(self, sizes, code=torch.Tensor.long):
        super().__init__()
        self.tables = nn.ModuleList(nn.Embedding(size, WIDTH) for size in sizes)
        self.head = nn.Linear(WIDTH, CLASSES)
        self.code = code

    def forward(self, rows):
        found = sum(each(self.code(rows[:, k])) for k, each in enumerate(self.tables))
        return self.head(found + rows[:, -1:])


def codes(*sizes):
    return torch.stack([torch.randint(size, (RECORDS,)) for size in sizes], dim=1)


def codes_among_reals():
    return Lookups([7]), torch.cat([codes(7), torch.randn(RECORDS, 3)], dim=1)


def columns_of_categories():
    return Lookups([90, 3, 2, 11]), codes(90, 3, 2, 11)


def codes_from_one():
    net = Lookups([4], lambda column: column.long() - 1)
    return net, torch.cat([codes(4) + 1, torch.randn(RECORDS, 3)], dim=1)


def reals_in_buckets():
    return Lookups([6, 6], lambda column: (column - 2).floor().long()), 2 + 6 * torch.rand(
        RECORDS, 2
    )


TABLES = [codes_among_reals, columns_of_categories, codes_from_one, reals_in_buckets]


@pytest.mark.parametrize("build", TABLES)
def test_a_probe_keeps_each_column_in_its_range(build, device):
    torch.manual_seed(0)
    net, rows = build()
    training = training_on(device, net, TensorDataset(rows, codes(CLASSES)[:, 0]))
    monitor = training.audit(4, **NO_LOOKS)
    assert (monitor.steps, statuses(monitor)["sensitivity"]) == (4, "passed")
    given = torch.tensor([row for batch in training.inputs for row in batch])
    assert not (given[:, None] == rows).all(dim=2).any(dim=1).all(), "none was made up"
    is_inside = ((rows.amin(dim=0) <= given) & (given <= rows.amax(dim=0))).all(dim=0)
    is_whole = (rows == rows.round()).all(dim=0)
    assert is_inside.tolist() == (is_whole | (device.type != "cpu")).tolist()
    assert torch.equal(given[:, is_whole], given[:, is_whole].round())


class Bags(nn.Module):
    def __init__(self, offsets_first, keeps_mean):
        super().__init__()
        self.bags = nn.EmbeddingBag(50, WIDTH).requires_grad_(False)
        self.head = nn.Linear(WIDTH, CLASSES)
        self.mean = nn.Buffer(torch.zeros(WIDTH))
        self.offsets_first = offsets_first
        self.keeps_mean = keeps_mean

    def forward(self, *inputs):
        vectors = self.bags(*(inputs[::-1] if self.offsets_first else inputs))
        if self.keeps_mean:
            self.mean.copy_(vectors.mean(dim=0))
        return self.head(vectors)


@pytest.mark.parametrize("offsets_first", [False, True])
@pytest.mark.parametrize("faulty", [False, True])
def test_a_replay_keeps_tokens_and_offsets_together(faulty, offsets_first, device):
    def collate(texts):
        lengths = torch.tensor([len(text) for text in texts])
        inputs = torch.cat(texts), lengths.cumsum(dim=0) - lengths
        return *(inputs[::-1] if offsets_first else inputs), lengths % CLASSES

    torch.manual_seed(0)
    texts = [torch.randint(50, (int(length),)) for length in torch.randint(2, 9, (RECORDS,))]
    net = Bags(offsets_first, faulty)
    monitor = training_on(device, net, texts, loading={"collate_fn": collate}).audit(
        3, probe=None, **NO_LOOKS
    )
    assert [finding.check for finding in monitor.findings] == ["unnoised_state"] * faulty
    assert faulty or statuses(monitor)["unnoised_state"] == "passed"
    assert not monitor.report().warnings


class Reordering(nn.Module):
    """Its second input holds positions in the batch."""

    def __init__(self):
        super().__init__()
        self.layers = perceptron()

    def forward(self, inputs, order):
        return self.layers(inputs.flip(0)[order])


def test_a_replay_keeps_positions_in_the_batch_valid(device):
    torch.manual_seed(0)
    training = Training(Reordering().to(device))

    def loss(inputs, labels):
        order = torch.arange(len(inputs), device=device).flip(0)
        return functional.cross_entropy(training.model(inputs.to(device), order), labels.to(device))

    training.loss = loss
    assert statuses(training.audit(3, probe=None, **NO_LOOKS))["unnoised_state"] == "passed"


class FrozenEncoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.LSTM(FEATURES // 4, WIDTH, 2, dropout=0.3, batch_first=True)
        self.encoder.requires_grad_(False)
        self.head = nn.Linear(WIDTH, CLASSES)

    def forward(self, inputs):
        return self.head(self.encoder(inputs.unflatten(1, (4, -1)))[0].mean(dim=1))


def test_a_recurrent_layer_with_dropout_is_probed(device):
    torch.manual_seed(0)
    found = statuses(training_on(device, FrozenEncoder(), table()).audit(3, **NO_LOOKS))
    assert (found["sensitivity"], found["unnoised_state"]) == ("passed", "passed")


# That one adds a NumPy array to its inputs.
@pytest.mark.parametrize("name", [name for name in sensitivity.BUGS if "NumPy" not in name])
def test_a_fault_is_found_within_the_ranges_too(name, accelerator):
    with torch.device(accelerator):
        assert steps_to_catch(name, 0, **NO_LOOKS) in range(1, 7)


@pytest.mark.parametrize("share", [0, 0.002])
def test_a_slight_leak_of_the_raw_gradient_is_found_without_a_larger_input(share, accelerator):
    torch.manual_seed(0)
    training = training_on(accelerator, perceptron(), table())
    optimizer = training.optimizer
    clip = optimizer.clip_and_accumulate

    def clip_and_keep():
        clip()
        for parameter in optimizer.params:
            parameter.summed_grad += share * parameter.grad_sample[8:].sum(dim=0)

    optimizer.clip_and_accumulate = clip_and_keep
    findings = training.audit(3, **NO_LOOKS).findings
    assert [finding.check for finding in findings] == ["sensitivity"] * bool(share)


STATISTICS = {
    "largest value": lambda inputs, **axes: inputs.abs().amax(**axes),
    "spread": lambda inputs, **axes: inputs.std(**axes),
}


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("faulty", [False, True])
def test_inputs_divided_by_a_statistic_of_the_batch_are_found(faulty, statistic, half, accelerator):
    torch.manual_seed(0)
    training = Training(perceptron().to(accelerator))

    def loss(inputs, labels):
        inputs = inputs.to(accelerator)
        scale = STATISTICS[statistic](inputs, dim=(0, 1) if faulty else 1, keepdim=True)
        with torch.autocast(accelerator.type, torch.bfloat16, enabled=half):
            return functional.cross_entropy(training.model(inputs / scale), labels.to(accelerator))

    training.loss = loss
    monitor = training.audit(3, **NO_LOOKS)
    assert [finding.check for finding in monitor.findings] == ["sensitivity"] * faulty
    assert faulty or statuses(monitor)["sensitivity"] == "passed"
