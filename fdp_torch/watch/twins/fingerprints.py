"""Fingerprints of tensors, arrays and plain values, by which two runs are compared bit for bit.

A value goes in. Out comes its checksum, with a small sample of its entries where that is asked for.
"""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.instrument.tensors import local_part

# A longer tensor is summed in blocks on its device first, so that little is copied to the host.
_MOST_COPIED = 2**22
_BLOCK = 64
# These bound the size of a trace, and decide nothing.
_SAMPLE_SIZE = 256
_MOST_SAMPLES_JOINED = 64


class Fingerprint(NamedTuple):
    """What is kept of a value.

    Attributes:
        checksum: a CRC-32 of its bytes, so a change is missed once in 2³².
        sample: evenly spaced entries with the least and the greatest, which show how far it has
            moved; None unless that was asked for.
        size: how many numbers it holds.
        length: how many rows it has, if it is like an array.
    """

    checksum: int
    sample: NDArray[np.float64] | None = None
    size: int = 0
    length: int = 0


def of_numbers(numbers: torch.Tensor | np.ndarray, *, with_sample: bool) -> Fingerprint:
    """The fingerprint of a tensor or a numeric array."""
    size = math.prod(numbers.shape)
    length = len(numbers) if numbers.ndim else 0
    if isinstance(numbers, torch.Tensor):
        numbers = _on_host(numbers)
    flat = np.ascontiguousarray(numbers).ravel()
    checksum = zlib.crc32(flat.view(np.uint8).data)
    if not with_sample or not len(flat):
        return Fingerprint(checksum, None, size, length)
    reals = np.nan_to_num(np.real(flat).astype(np.float64))
    spaced = reals[:: len(reals) // _SAMPLE_SIZE + 1]
    return Fingerprint(checksum, np.append(spaced, [reals.min(), reals.max()]), size, length)


def of_plain(value: object) -> Fingerprint:
    """The fingerprint of a value that its ``repr`` spells out."""
    return Fingerprint(zlib.crc32(repr(value).encode(errors="replace")))


def joined(parts: Sequence[Fingerprint]) -> Fingerprint:
    """One fingerprint for several values in this order."""
    checksums = np.array([part.checksum for part in parts], dtype=np.int64)
    samples = [part.sample for part in parts[:_MOST_SAMPLES_JOINED] if part.sample is not None]
    sample = np.concatenate(samples) if samples else None
    size = sum(part.size for part in parts)
    length = max((part.length for part in parts), default=0)
    return Fingerprint(zlib.crc32(checksums.tobytes()), sample, size, length)


def _on_host(tensor: torch.Tensor) -> np.ndarray:
    tensor = local_part(tensor.detach())
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.numel() > _MOST_COPIED:
        tensor = _block_sums(tensor.flatten())
    tensor = tensor.cpu()
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    return tensor.numpy()


def _block_sums(flat: torch.Tensor) -> torch.Tensor:
    """The sum of each whole block, and then the last entries, which may be in none."""
    in_blocks = len(flat) // _BLOCK * _BLOCK
    sums = flat[:in_blocks].view(-1, _BLOCK).sum(dim=1)
    return torch.cat([sums, flat[-_BLOCK:].to(sums.dtype)])
