"""Run as a script, this stores canaries in the current planted.npz, with what they gave then.

Once a format is released, its examples stand for users' files, and are never made again.
"""

from pathlib import Path

import numpy as np
import torch
from torch import nn

import fdp_torch as fdp
from fdp_torch.canaries.records.planting_file import FORMAT_VERSION

CASES = ("features", "tokens")
EXISTING = ("held_out", "mislabelled", "own")
_WORDS = 210


def folder(version):
    return Path(__file__).parent / f"planted_{version}"


def _model(name, moved):
    layers = (nn.Linear(12, 6), 3) if name == "features" else (nn.Embedding(_WORDS, 6), _WORDS)
    model = nn.Sequential(layers[0], nn.Tanh(), nn.Linear(6, layers[1]))
    for weights in model.parameters():
        steps = torch.arange(weights.numel(), dtype=torch.float64).view(weights.shape)
        weights.data.copy_((steps**2).sin() + moved * (3 * steps**2).cos())
    return model


def case(name, count=20):
    """Records, and a model before and after training, which depend on no random generator."""
    rows = (torch.arange(count * 12) ** 3 % 101).view(count, 12)
    if name == "features":
        records = [(row / 50 - 1, row[0] % 3) for row in rows]
    else:
        records = [(row[:5], row[1:6]) for row in rows]
    return records, _model(name, 0), _model(name, 0.1)


def own_canaries():
    return [(-inputs, label) for inputs, label in case("features", count=200)[0]]


def _store(name, planted, trained):
    into = folder(FORMAT_VERSION)
    planted.save(into / f"{name}.npz")
    last = dict(zip(("last_input", "last_label"), planted.dataset[-1], strict=True))
    then = {"scores": planted.scores(trained), "labels": planted.labels, **last}
    np.savez(into / f"{name}_then.npz", **{key: each.numpy() for key, each in then.items()})


if __name__ == "__main__":
    folder(FORMAT_VERSION).mkdir()
    for name in CASES:
        records, initial, trained = case(name)
        options = {"kind": "tokens", "classes": _WORDS} if name == "tokens" else {}
        _store(name, fdp.plant(records, canaries=200, model=initial, **options), trained)
    for kind in EXISTING:
        records, initial, trained = case("features", count=250)
        canaries = own_canaries() if kind == "own" else 200
        _store(kind, fdp.plant(records, canaries=canaries, kind=kind, model=initial), trained)
