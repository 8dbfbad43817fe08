"""Scripts in which the data goes around the private step, each with a correct twin."""

import io
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from tests.catalogue.field.training import (
    BATCH,
    CLASSES,
    FEATURES,
    RECORDS,
    WORDS,
    Training,
    perceptron,
    table,
)
from tests.catalogue.watch import outputs

EPOCHS = 8


def _epoch(training: Training) -> float:
    """Train for an epoch, and give its mean raw loss."""
    losses = []
    for batch in training.loader:
        training.optimizer.zero_grad()
        (loss := training.loss(*batch)).backward()
        training.optimizer.step()
        losses.append(loss.item())
    return sum(losses) / len(losses)


def _watched_loss(faulty: bool) -> tuple[Training, Callable[[], float]]:
    """A training, and a function that runs an epoch. The twin's gives a public set's loss."""
    training, public = Training(), table().tensors

    def epoch() -> float:
        raw = _epoch(training)
        with torch.no_grad():
            return raw if faulty else training.loss(*public).item()

    return training, epoch


def encoder(faulty: bool) -> None:
    """An autoencoder with a private decoder. The twin's encoder is frozen."""
    encoder = nn.Linear(FEATURES, 16).requires_grad_(faulty)
    plain = torch.optim.Adam(encoder.parameters(), lr=0.01)
    training = Training(nn.Linear(16, FEATURES))
    for _ in range(EPOCHS):
        for inputs, _ in training.loader:
            plain.zero_grad()
            training.optimizer.zero_grad()
            (training.model(encoder(inputs)) - inputs).square().sum(dim=1).mean().backward()
            plain.step()
            training.optimizer.step()


def fitted_buffer(faulty: bool) -> None:
    data, net = table(), perceptron()
    net.register_buffer("spread", data.tensors[0].amax(dim=0) if faulty else torch.ones(FEATURES))
    training = Training(net, data)
    for _ in range(EPOCHS):
        _epoch(training)


def gan(faulty: bool) -> None:
    """With the bug, the generator also matches the real batch's mean."""
    generator = nn.Sequential(nn.Linear(8, 32), nn.BatchNorm1d(32), nn.Linear(32, FEATURES))
    plain = torch.optim.Adam(generator.parameters(), lr=0.01)
    training = Training(perceptron(between=nn.Dropout(0.2)))
    for _ in range(EPOCHS):
        for real, _ in training.loader:
            made = generator(torch.randn(BATCH, 8))
            labels = (torch.arange(len(real) + BATCH) < len(real)).long()
            training.plain_step((torch.cat([real, made.detach()]), labels))
            plain.zero_grad()
            training.model.disable_hooks()
            loss = training.loss(made, torch.ones(BATCH, dtype=torch.long))
            (loss + faulty * (made.mean(dim=0) - real.mean(dim=0)).square().sum()).backward()
            training.model.enable_hooks()
            plain.step()


def distillation(faulty: bool) -> None:
    """A student learns from the private teacher, on public inputs or on the private ones."""
    training = Training()
    for _ in range(EPOCHS):
        _epoch(training)
    student, data = nn.Linear(FEATURES, CLASSES), training.loader.dataset if faulty else table()
    plain = torch.optim.SGD(student.parameters(), lr=0.1)
    for inputs, _ in DataLoader(data, batch_size=BATCH, shuffle=True):
        with torch.no_grad():
            targets = training.model(inputs).softmax(dim=1)
        plain.zero_grad()
        functional.cross_entropy(student(inputs), targets).backward()
        plain.step()


def pretraining(faulty: bool) -> None:
    data, net = table(), perceptron()
    plain = torch.optim.SGD(net.parameters(), lr=0.1)
    for inputs, labels in DataLoader(data if faulty else table(), batch_size=BATCH):
        plain.zero_grad()
        functional.cross_entropy(net(inputs), labels).backward()
        plain.step()
    training = Training(net, data)
    for _ in range(EPOCHS):
        _epoch(training)


def plateau(faulty: bool) -> None:
    training, epoch = _watched_loss(faulty)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(training.optimizer, patience=20)
    for _ in range(EPOCHS):
        scheduler.step(epoch())


def rate_by_loss(faulty: bool) -> None:
    training, epoch = _watched_loss(faulty)
    for _ in range(EPOCHS):
        training.optimizer.param_groups[0]["lr"] = 0.1 * min(epoch(), 2.0)


def low_enough(faulty: bool) -> None:
    _, epoch = _watched_loss(faulty)
    for _ in range(EPOCHS):
        if epoch() < 0.3:
            break


def patience(faulty: bool) -> None:
    (_, epoch), best, waited = _watched_loss(faulty), 1e9, 0
    for _ in range(2 * EPOCHS):
        loss = epoch()
        best, waited = min(best, loss), 0 if loss < 0.99 * best else waited + 1
        if waited == 3:
            break


def best_checkpoint(faulty: bool) -> None:
    (training, epoch), best = _watched_loss(faulty), 1e9
    for _ in range(EPOCHS):
        if (loss := epoch()) < best:
            best = loss
            torch.save(training.net.state_dict(), io.BytesIO())


def norm_by_gradients(faulty: bool) -> None:
    """The clipping norm follows the raw gradients' median, or in the twin the step."""
    training, steps = Training(), itertools.count()

    def adapt(_batch: object) -> None:
        raw = training.optimizer.grad_samples[0].flatten(1).norm(dim=1).median()
        training.optimizer.max_grad_norm = float(raw) if faulty else 0.99 ** next(steps)

    training.after_each_step(adapt)
    for batch in itertools.islice(training.batches(), 100):
        training.step(batch)


def texts_of_any_length(faulty: bool) -> None:
    """The data decides how many numbers dropout draws before a second model draws its own."""
    texts = [torch.randint(1, WORDS, (int(n),)) for n in torch.randint(3, 30, (RECORDS,))]

    class Words(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.words, self.head = nn.Embedding(WORDS, 12), nn.Linear(12, CLASSES)

        def forward(self, tokens: torch.Tensor) -> torch.Tensor:
            vectors = functional.dropout(self.words(tokens), 0.3) * (tokens > 0)[:, :, None]
            return self.head(vectors.sum(dim=1))

    def collate(some: list[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
        tokens = nn.utils.rnn.pad_sequence(some, batch_first=True)
        return tokens, tokens[:, 0] % CLASSES

    training, other = Training(Words(), texts, loading={"collate_fn": collate}), nn.Linear(3, 1)
    plain = torch.optim.SGD(other.parameters(), lr=0.01)
    for tokens, labels in itertools.islice(training.batches(), 100):
        training.optimizer.zero_grad()
        training.backward((tokens, labels))
        inputs = torch.randn(8, 3) + faulty * labels.float().mean()
        training.optimizer.step()
        plain.zero_grad()
        other(inputs).square().mean().backward()
        plain.step()


def validation_split(faulty: bool) -> None:
    """The rate follows the loss on a part of one data set: the held-out part, or the private."""
    private, held_out = torch.utils.data.random_split(
        TensorDataset(*map(torch.cat, zip(table().tensors, table().tensors, strict=True))),
        [RECORDS, RECORDS],
    )
    training = Training(data=private)
    for _ in range(EPOCHS):
        _epoch(training)
        with torch.no_grad():
            batches = DataLoader(private if faulty else held_out, batch_size=256)
            loss = sum(training.loss(*batch) for batch in batches)
        training.optimizer.param_groups[0]["lr"] = 0.05 * min(float(loss), 4.0)


@dataclass(frozen=True)
class Leak:
    """``run(True)`` has the leak, which is a finding of this ``check`` with these ``words``."""

    run: Callable[[bool], None]
    check: str
    words: str


LEAKS = {
    "an encoder trained without noise": Leak(encoder, "second_model", "encoder.weight"),
    "a buffer fitted on the data": Leak(fitted_buffer, "fitted_on_data", "spread"),
    "a generator that sees the real batch": Leak(gan, "second_model", "generator.0.weight"),
    "distillation on the private inputs": Leak(distillation, "second_model", "student.weight"),
    "pretraining on the private data": Leak(pretraining, "second_model", "before step 1"),
    "ReduceLROnPlateau on the raw loss": Leak(plateau, "schedule", "ReduceLROnPlateau"),
    "a learning rate from the raw loss": Leak(rate_by_loss, "schedule", "learning rate"),
    "stopping at a low raw loss": Leak(low_enough, "schedule", "training stops"),
    "stopping when the raw loss stalls": Leak(patience, "schedule", "training stops"),
    "saving the checkpoint of the best raw loss": Leak(best_checkpoint, "schedule", "checkpoint"),
    "a clipping norm from the raw gradients": Leak(norm_by_gradients, "schedule", "clipping norm"),
    "a second model, beside texts of any length": Leak(
        texts_of_any_length, "second_model", "other"
    ),
    "validation on the private split": Leak(validation_split, "schedule", "learning rate"),
    "a baseline that is saved": Leak(outputs.saved_baseline, "second_model", "it is saved"),
    "a baseline that gives the first weights": Leak(
        outputs.first_weights, "second_model", "training depends on it"
    ),
    "a baseline that teaches": Leak(outputs.teacher, "second_model", "training depends on it"),
    "baselines that choose the learning rate": Leak(
        outputs.tuning, "second_model", "training depends on it"
    ),
    "a baseline in an average": Leak(outputs.average, "second_model", "joined with"),
    "label counts in a checkpoint": Leak(outputs.saved_counts, "fitted_on_data", "counts in"),
    "a server that weights clients by their raw loss": Leak(
        outputs.federated, "unnoised_state", "server"
    ),
}
