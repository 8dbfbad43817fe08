"""Models, data sets and hooks such as a user would name by ``_target_``."""

import numpy as np
import torch
from opacus.layers import DPLSTM
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchvision.models.resnet import BasicBlock

calls = []


def perceptron(hidden=8, inputs=64):
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(inputs, hidden),
        nn.ReLU(inplace=True),
        nn.Dropout(0.3),
        nn.Linear(hidden, 10),
    )


def any_arguments(**arguments):
    calls.append(arguments)
    return perceptron()


def of_width(width=8):
    calls.append(width)
    return perceptron(width)


def half_frozen():
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 40), nn.Tanh(), nn.LazyLinear(10))
    model[1].requires_grad_(False)
    return model


class InPlace(nn.Module):
    """In-place operations, also on a view, and a layer for which Opacus has no rule."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(1, 2, 3, padding=1)
        self.block = BasicBlock(2, 2, norm_layer=lambda channels: nn.GroupNorm(1, channels))
        self.rows = nn.Sequential(nn.Linear(16, 6), nn.ReLU(inplace=True), nn.PReLU())
        self.head = nn.Linear(48, 10)

    def forward(self, images):
        rows = self.rows(self.block(self.stem(images)).reshape(len(images), 8, 16))
        return self.head(rows.flatten(1))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = DPLSTM(8, 5, batch_first=True)
        self.head = nn.Linear(5, 10)

    def forward(self, images):
        return self.head(self.lstm(images[:, 0])[0][:, -1])


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(20, 16)
        self.head = nn.Linear(16, 2)

    def forward(self, tokens):
        return self.head(self.embedding(tokens).mean(1))


class Around(nn.Module):
    """A linear model with one more layer, ``odd``, which `flawed` chooses and uses."""

    def __init__(self, odd, use):
        super().__init__()
        self.odd = odd
        self.use = use
        self.head = nn.Linear(64, 10)

    def forward(self, images):
        return self.head(self.use(self.odd, images.flatten(1)))


def flawed(kind):
    return {
        "batch_norm": lambda: Around(nn.BatchNorm1d(64), lambda odd, x: odd(x)),
        "bare_norm": lambda: Around(nn.BatchNorm1d(64, affine=False), lambda odd, x: odd(x)),
        "lstm": lambda: Around(nn.LSTM(64, 64), lambda odd, x: odd(x)[0]),
        "unused": lambda: Around(nn.Linear(2, 2), lambda odd, x: x),
        "unbatched": lambda: Around(
            nn.Embedding(64, 1), lambda odd, x: x + odd(torch.arange(64)).T
        ),
        "too_narrow": lambda: Around(nn.Linear(3, 64), lambda odd, x: odd(x)),
        "squeezed": lambda: Around(nn.Linear(64, 64), lambda odd, x: odd(x).squeeze()),
        "few_classes": lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 9)),
        "no_module": dict,
    }[kind]()


def table(rows=300):
    """Float64 rows and a random split, neither of them seeded."""
    features = np.random.randn(rows, 64)
    return random_split([(row, int(row[0] > 0)) for row in features], [0.8, 0.2])


def texts():
    tokens = torch.randint(20, (300, 5))
    return random_split(TensorDataset(tokens, tokens[:, 0] % 2), [0.8, 0.2])


def bad_data(kind):
    inputs = torch.randn(100, 64)
    labels = torch.arange(100) % 2
    good = TensorDataset(inputs, labels)
    return {
        "one": good,
        "loader": (DataLoader(good), good),
        "unlabelled": (TensorDataset(inputs), good),
        "empty": (good, []),
        "holes": (TensorDataset(inputs.log(), labels), good),
        "regression": (TensorDataset(inputs, inputs[:, 0]), good),
        "negative": (TensorDataset(inputs, labels - 1), good),
        "shapes": (good, TensorDataset(inputs[:, :5], labels)),
    }[kind]


def note(scores, tag="function"):
    calls.append((tag, scores.step, scores.released.clone()))


class Noter:
    def __init__(self, tag):
        self.tag = tag

    def __call__(self, scores):
        note(scores, self.tag)
