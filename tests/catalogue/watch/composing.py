"""Scripts whose trainings compose, each with the steps of the record that fares worst in it.

Those steps were worked out from the script, and their ε by dp-accounting, before the first audit
of it. Run one with ``python -m tests.catalogue.watch.composing NAME``.
"""

import copy
import multiprocessing
import sys
from collections.abc import Callable
from typing import NamedTuple

import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

DELTA = 1e-5
SIGMA = 1.5


class Composing(NamedTuple):
    """``rows`` are the worst record's (σ, rate, steps), and ``epsilon`` is theirs at `DELTA`."""

    run: Callable[[], object]
    rows: list[tuple[float, float, int]]
    epsilon: float


SCRIPTS: dict[str, Composing] = {}


def expects(epsilon, *rows):
    def register(run):
        SCRIPTS[run.__name__] = Composing(run, list(rows), epsilon)
        return run

    return register


def table(records, columns=10):
    inputs = torch.randn(records, columns)
    return TensorDataset(inputs, (inputs[:, 0] > 0).long())


def copied(data, rows):
    """A data set of its own, which shows nothing of where its records came from."""
    return TensorDataset(*(column[list(rows)] for column in data.tensors))


def network():
    return nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 2))


def private(model, data, *, batches=4, sigma=SIGMA, engine=None, **options):
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return (engine or PrivacyEngine(accountant="rdp")).make_private(
        module=model,
        optimizer=torch.optim.SGD(trained, lr=0.2),
        data_loader=DataLoader(data, batch_size=len(data) // batches),
        noise_multiplier=sigma,
        **{"max_grad_norm": 1.0, **options},
    )


def train(model, optimizer, batches):
    for inputs, labels in batches:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()


def local_round(server, data, **options):
    """The weights of a copy of ``server`` after one private epoch."""
    model = copy.deepcopy(server)
    train(*private(model, data, **options))
    return model.state_dict()


def average(states, weights=None):
    weights = weights or [1] * len(states)
    pairs = list(zip(states, weights, strict=True))
    return {key: sum(w * state[key] for state, w in pairs) / sum(weights) for key in states[0]}


def federate(shards, rounds, server=None, **options):
    server = server or network()
    for _ in range(rounds):
        states = [local_round(server, shard, **options) for shard in shards]
        server.load_state_dict(average(states, [len(shard) for shard in shards]))
    return server


@expects(4.231, (SIGMA, 1 / 4, 20))
def rounds_on_the_same_records():
    federate([table(200)], rounds=5)


@expects(3.350, (SIGMA, 1 / 4, 12))
def disjoint_clients():
    data = table(600)
    federate([Subset(data, range(start, start + 200)) for start in (0, 200, 400)], rounds=3)


@expects(4.615, (SIGMA, 1 / 4, 24))
def overlapping_clients():
    data = table(400)
    federate([copied(data, range(start, start + 200)) for start in (0, 100, 200)], rounds=3)


@expects(3.350, (SIGMA, 1 / 4, 12))
def sampled_clients_of_unequal_size():
    shards = [table(records) for records in (80, 120, 160, 200)]
    server = network()
    for chosen in (0, 1), (2, 3), (0, 2), (1, 3), (0, 3):
        federate([shards[client] for client in chosen], rounds=1, server=server)


@expects(3.350, (SIGMA, 1 / 4, 12))
def side_by_side_and_averaged():
    data = table(200)
    start = network()
    torch.save(average([local_round(start, data) for _ in range(3)]), "model.pt")


@expects(2.139, (SIGMA, 1 / 4, 4))
def folds_from_the_same_weights():
    data = table(300)
    start = network()
    for fold in range(3):
        torch.manual_seed(1)
        rows = [row for row in range(300) if row % 3 != fold]
        torch.save(local_round(start, Subset(data, rows)), f"fold_{fold}.pt")


@expects(5.458, (1.0, 1 / 4, 8))
def sweep_beside_a_plain_baseline():
    data = table(200)
    for sigma in None, 1.0, 1.1, 1.2:
        torch.manual_seed(1)
        model = network()
        parts = model, torch.optim.SGD(model.parameters(), lr=0.2), DataLoader(data, batch_size=50)
        parts = private(model, data, sigma=sigma) if sigma else parts
        for _ in range(2):
            train(*parts)
            model.eval()
            model.train()


@expects(3.814, (SIGMA, 1 / 4, 16))
def server_momentum():
    shards = [table(200) for _ in range(3)]
    server = network()
    optimizer = torch.optim.SGD(server.parameters(), lr=0.7, momentum=0.9)
    _rounds_with(optimizer, server, shards)


@expects(3.814, (SIGMA, 1 / 4, 16))
def adam_on_the_server():
    shards = [table(200) for _ in range(3)]
    server = network()
    _rounds_with(torch.optim.Adam(server.parameters(), lr=0.01), server, shards)


def _rounds_with(optimizer, server, shards):
    for _ in range(4):
        mean = average([local_round(server, shard) for shard in shards])
        for name, parameter in server.named_parameters():
            parameter.grad = parameter.detach() - mean[name]
        optimizer.step()


@expects(3.570, (SIGMA, 1 / 4, 4), (1.0, 1 / 8, 8))
def a_head_on_a_frozen_first_stage():
    data = table(200)
    first = network()
    first.load_state_dict(local_round(first, data))
    first[0].requires_grad_(False)
    second = nn.Sequential(first[0], nn.Tanh(), nn.Linear(32, 8), nn.Tanh(), nn.Linear(8, 2))
    train(*private(second, data, batches=8, sigma=1.0))


@expects(4.615, (SIGMA, 1 / 4, 24))
def only_the_first_layer_is_shared():
    data = table(300)
    shards = [Subset(data, range(200)), Subset(data, range(100, 300))]
    clients = [network(), network()]
    for _ in range(3):
        for client, shard in zip(clients, shards, strict=True):
            client.load_state_dict(local_round(client, shard))
        shared = average([client[0].state_dict() for client in clients])
        for client in clients:
            client[0].load_state_dict(shared)


@expects(4.615, (SIGMA, 1 / 4, 24))
def optimizers_that_last_over_the_rounds():
    data = table(300)
    clients = [private(network(), copied(data, range(at, at + 200))) for at in (0, 100)]
    for _ in range(3):
        for client in clients:
            train(*client)
        for tensors in zip(*(model.parameters() for model, _, _ in clients), strict=True):
            mean = torch.stack(tensors).mean(dim=0)
            for tensor in tensors:
                tensor.data.copy_(mean)


@expects(2.815, (SIGMA, 1 / 4, 8))
def clients_that_take_turns_at_each_step():
    clients = [private(network(), table(200)) for _ in range(3)]
    for _ in range(2):
        for batches in zip(*(loader for _, _, loader in clients), strict=True):
            for (model, optimizer, _), batch in zip(clients, batches, strict=True):
                train(model, optimizer, [batch])
            mean = average([model.state_dict() for model, _, _ in clients])
            for model, _, _ in clients:
                model.load_state_dict(mean)


@expects(3.350, (SIGMA, 1 / 4, 12))
def one_engine_for_all_clients():
    federate([table(200) for _ in range(3)], rounds=3, engine=PrivacyEngine(accountant="rdp"))


@expects(3.350, (SIGMA, 1 / 4, 12))
def resumed_from_an_earlier_checkpoint():
    """The first run's third epoch is lost, and the second run makes it again."""
    data = table(200)
    engine = PrivacyEngine(accountant="rdp")
    model, optimizer, loader = private(network(), data, engine=engine)
    for epoch in range(3):
        train(model, optimizer, loader)
        if epoch == 1:
            engine.save_checkpoint(path="checkpoint.pt", module=model)
    engine = PrivacyEngine(accountant="rdp")
    model, optimizer, loader = private(network(), data, engine=engine)
    engine.load_checkpoint(path="checkpoint.pt", module=model)
    train(model, optimizer, loader)


@expects(4.399, (2.0, 1 / 4, 40), (SIGMA, 1 / 4, 4))
def resumed_from_a_run_that_was_not_watched():
    engine = PrivacyEngine(accountant="rdp")
    engine.accountant.history = [(2.0, 1 / 4, 40)]
    model, optimizer, loader = private(network(), table(200), engine=engine)
    model.load_state_dict({k: torch.randn_like(v) for k, v in model.state_dict().items()})
    train(model, optimizer, loader)


@expects(2.815, (SIGMA, 1 / 4, 8))
def public_training_between_two_private_stages():
    data = table(200)
    model = network()
    model.load_state_dict(local_round(model, data))
    train(model, torch.optim.Adam(model.parameters(), lr=0.1), DataLoader(table(400), 20))
    local_round(model, data)


@expects(3.350, (SIGMA, 1 / 4, 12))
def more_clients_than_weights():
    federate([table(40, columns=4) for _ in range(12)], rounds=3, server=nn.Linear(4, 2))


@expects(3.350, (SIGMA, 1 / 4, 12))
def clients_with_equal_rows():
    columns = [torch.randint(2, (200, 10)).float() for _ in range(3)]
    federate([TensorDataset(inputs, inputs[:, 0].long()) for inputs in columns], rounds=3)


class Augmented(Dataset):
    def __init__(self, data, rows):
        self.data = data
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        inputs, label = self.data[self.rows[index]]
        return inputs + 0.1 * torch.randn(10), label


@expects(3.814, (SIGMA, 1 / 4, 16))
def overlapping_clients_with_augmentation():
    data = table(300)
    federate([Augmented(data, range(at, at + 120)) for at in (0, 60, 180)], rounds=2)


def _in_worker(state, rows, seed):
    torch.manual_seed(0)
    data = copied(table(300), rows)
    torch.manual_seed(seed)
    model = network()
    model.load_state_dict({key: torch.from_numpy(value) for key, value in state.items()})
    return {key: value.numpy() for key, value in local_round(model, data).items()}


@expects(4.615, (SIGMA, 1 / 4, 24))
def overlapping_clients_in_a_pool():
    state = {key: value.numpy() for key, value in network().state_dict().items()}
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for turn in range(3):
            tasks = [(state, range(at, at + 200), 1 + turn + at) for at in (0, 100)]
            state = average(pool.starmap(_in_worker, tasks))
    torch.save(state, "model.pt")


@expects(3.350, (SIGMA, 1 / 4, 12))
def a_count_beside_the_gradient():
    """Opacus raises the gradient's noise so that the two together have the σ that it was given."""
    options = {
        "clipping": "adaptive",
        "target_unclipped_quantile": 0.5,
        "clipbound_learning_rate": 0.2,
        "max_clipbound": 10.0,
        "min_clipbound": 0.1,
        "unclipped_num_std": 15.0,
    }
    federate([table(200), table(200)], rounds=3, **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    SCRIPTS[sys.argv[1]].run()
