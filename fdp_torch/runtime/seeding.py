"""Independent random streams from one seed, and streams that follow from no seed."""

import contextlib
import hashlib
import random
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from fdp_torch.errors import require_count

# The CPU's generator is a Mersenne Twister of 624 words. Its state holds each in 8 bytes, after the
# seed and the position.
_WORDS = 624
_FIRST_WORD_AT = 24
_SEED_BYTES = 8
STATE_BYTES = _SEED_BYTES + 4 * _WORDS


def derive_seed(seed: int, *purpose: str | int) -> int:
    """A seed of its own for each purpose.

    Users pass the same number to ``torch.manual_seed`` and to us. Used as it is, it would tie
    our coins to their noise.
    """
    key = repr((require_count("seed", seed, 0), *purpose)).encode()
    return int.from_bytes(hashlib.sha256(key).digest()[:8], "little") >> 1


def seeded_generator(
    seed: int, *purpose: str | int, device: torch.device | str = "cpu"
) -> torch.Generator:
    """A generator on ``device``, seeded by `derive_seed`."""
    return torch.Generator(device).manual_seed(derive_seed(seed, *purpose))


def fill_generator(generator: torch.Generator, entropy: bytes) -> torch.Generator:
    """Start ``generator`` from `STATE_BYTES` random bytes, and return it.

    On a CPU, ``manual_seed`` keeps 32 bits, all of which can be tried, so the whole state is set.
    CUDA's generator has a key of 64 bits, which ``manual_seed`` fills.
    """
    generator.manual_seed(int.from_bytes(entropy[:_SEED_BYTES], "little"))
    if generator.device.type == "cpu":
        state = generator.get_state()
        words = state.numpy()[_FIRST_WORD_AT:][: 8 * _WORDS].view(np.uint64)
        words[:] = np.frombuffer(entropy, "<u4", offset=_SEED_BYTES)
        generator.set_state(state)
    return generator


def _cuda_generator(device: torch.device) -> torch.Generator:
    """A second handle on the state of the device's global generator.

    Setting the state through the generator itself has cuDNN seed its RNNs' dropout anew, which
    would change the training.
    """
    torch.cuda.init()
    index = torch.cuda.current_device() if device.index is None else device.index
    return torch.cuda.default_generators[index].graphsafe_get_state()


@contextlib.contextmanager
def forked_generators(devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Restore the global generators of Python, NumPy, the CPU and these devices afterwards."""
    with contextlib.ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(torch.set_rng_state, torch.get_rng_state())
        for device in devices:
            if device.type == "cuda":
                generator = _cuda_generator(device)
                undo.callback(generator.set_state, generator.get_state())
            elif device.type != "cpu":
                undo.enter_context(torch.random.fork_rng([device], device_type=device.type))
        yield


def seed_global_generators(seed: int, device: torch.device) -> None:
    """Seed Python's, NumPy's, the CPU's and this one device's. Other devices are left alone."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        _cuda_generator(device).manual_seed(seed)
    else:
        seed_device(seed, device)


def seed_device(seed: int, device: torch.device) -> None:
    """Seed an accelerator's global generator."""
    if device.type not in ("cpu", "meta"):
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)
