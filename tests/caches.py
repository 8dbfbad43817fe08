"""What hundreds of tests would compute again from the same arguments, kept for the session."""

import contextlib
import copy
import functools
import sys
from unittest import mock

import yaml
from hydra._internal.hydra import Hydra
from omegaconf import grammar_parser
from opacus import accountants
from opacus.accountants.analysis import rdp

from fdp_torch import Apt, Betting, Combined
from fdp_torch.sequential.inversion import rejected_in_a_row


def _remembered_yaml(load):
    """Hydra parses each of its files again for every job, and twice for the first."""
    contents = {}

    def remembered(stream, Loader):
        if Loader.__name__ != "OmegaConfLoader" or not hasattr(stream, "seek"):
            return load(stream, Loader)
        start = stream.tell()
        text = stream.read()
        if text not in contents:
            # From the stream, whose name is in any error.
            stream.seek(start)
            contents[text] = load(stream, Loader)
        return copy.deepcopy(contents[text])

    return remembered


def _remembered_epsilon(get_epsilon):
    """Every report asks the accountant for its ε, and a search for σ does so a dozen times."""
    epsilons = {}

    @functools.wraps(get_epsilon)
    def remembered(accountant, *args, **kwargs):
        key = repr((type(accountant), accountant.history, args, kwargs))
        if key not in epsilons:
            epsilons[key] = get_epsilon(accountant, *args, **kwargs)
        return epsilons[key]

    return remembered


def _mode_of_own_files(get_mode):
    """Hydra composes each job once more only to read its mode, which no built-in file sets."""

    def mode(hydra, config_name, overrides):
        flags = {word for word in sys.argv[1:] if word.startswith("-")} - {"-m", "--multirun"}
        if flags or any("hydra" in word.partition("=")[0] for word in overrides):
            return get_mode(hydra, config_name, overrides)
        return None

    return mode


def _remembering_prv():
    # The oldest Opacus that is tested has no such accountant.
    if not hasattr(accountants, "PRVAccountant"):
        return contextlib.nullcontext()
    epsilon = _remembered_epsilon(accountants.PRVAccountant.get_epsilon)
    return mock.patch.object(accountants.PRVAccountant, "get_epsilon", epsilon)


@contextlib.contextmanager
def remembering_libraries():
    """For Opacus and Hydra, which are not under test."""
    parse = functools.cache(grammar_parser.parse)
    with (
        mock.patch.object(rdp, "_compute_rdp", functools.cache(rdp._compute_rdp)),
        _remembering_prv(),
        mock.patch.object(yaml, "load", _remembered_yaml(yaml.load)),
        mock.patch.object(Hydra, "get_mode", _mode_of_own_files(Hydra.get_mode)),
        mock.patch("omegaconf.base.parse", parse),
        mock.patch("omegaconf._utils.parse", parse),
    ):
        yield


_counts = {}


def _remembered_count(claims, pairs, method, significance):
    if method not in (Apt(), Betting(), Combined()) or not pairs[0].is_cpu:
        return rejected_in_a_row(claims, pairs, method, significance)
    scores = tuple((side.dtype, side.numpy(force=True).tobytes()) for side in pairs)
    key = (tuple(claims), scores, method, significance)
    if key not in _counts:
        _counts[key] = rejected_in_a_row(claims, pairs, method, significance)
    return _counts[key]


@contextlib.contextmanager
def remembering_bounds():
    """For the tests of commands, many of which end in a report on the very same scores."""
    with (
        mock.patch("fdp_torch.sequential.inversion.rejected_in_a_row", _remembered_count),
        mock.patch("fdp_torch.sequential.dp_sgd.rejected_in_a_row", _remembered_count),
    ):
        yield
