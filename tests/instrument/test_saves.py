"""What a program saves is seen once, with its file and line, and is written as it would be."""

import io
import json
import os
import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.saves import tensors_in, watch_saves, watch_written_files


def pickled(net, path):
    with open(path, "wb") as file:
        pickle.dump({"nets": [net]}, file)


SAVERS = {
    "a state dict": lambda net, path: torch.save(net.state_dict(), path),
    "a module, by keywords": lambda net, path: torch.save(f=Path(path), obj=net),
    "safetensors": lambda net, path: safetensors.torch.save_model(net, path),
    "TorchScript": lambda net, path: torch.jit.trace(net, torch.ones(3)).save(path),
    "an array": lambda net, path: np.save(path, net.weight.detach().numpy()),
    "an archive": lambda net, path: np.savez(path, weight=net.weight.detach().numpy()),
    "pickle": pickled,
    "joblib": lambda net, path: joblib.dump(net, path),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("name", SAVERS)
def test_saved_weights_are_seen_once(name, tmp_path):
    net = nn.Linear(3, 2)
    path = str(tmp_path / "model")
    saves = []
    with Patches() as patches:
        watch_saves(patches, saves.append)
        SAVERS[name](net, path)
    (save,) = saves
    assert (save.path, save.line.file) == (path, __file__)
    assert net.weight.data_ptr() in {each.data_ptr() for each in tensors_in(save.content)}


def test_an_error_of_ours_does_not_reach_the_program():
    buffer = io.StringIO()
    with Patches() as patches:
        watch_saves(patches, lambda save: 1 / 0)
        json.dump([1], buffer)
    assert buffer.getvalue() == "[1]"


def test_files_that_are_written_are_seen_and_those_that_are_read_are_not(tmp_path):
    paths = []
    with Patches() as patches:
        watch_written_files(patches, paths.append)
        (tmp_path / "draft").write_text("a")
        os.replace(tmp_path / "draft", tmp_path / "final")
        assert (tmp_path / "final").read_text() == "a"
    assert paths == [str(tmp_path / "draft"), str(tmp_path / "final")]
