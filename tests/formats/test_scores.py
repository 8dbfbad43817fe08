"""The keys of each version of scores.npz."""

import json

import numpy as np

from tests.commands import train
from tests.formats.make_examples import EXAMPLES

ARRAYS = {1: {"in_scores", "out_scores", "about"}}
ABOUT = {1: {"format_version", "claim", "findings", "history", "score"}}


def keys(folder):
    with np.load(folder / "scores.npz") as archive:
        about = json.loads(str(archive["about"]))
        return about["format_version"], set(archive.files), set(about)


def test_a_run_writes_the_keys_of_its_version(tmp_path):
    train("seed=0", into=tmp_path)
    version, arrays, about = keys(tmp_path)
    assert (arrays, about) == (ARRAYS[version], ABOUT[version])


def test_the_stored_example_has_those_of_version_1():
    assert keys(EXAMPLES / "finished") == (1, ARRAYS[1], ABOUT[1])
