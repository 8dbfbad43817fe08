"""A checksum of a data set, by which two processes can tell whether they hold the same records."""

import zlib
from collections.abc import Iterator, Mapping

import numpy as np
from torch import Tensor

from fdp_torch.monitor.abilities import Records

_RECORDS_READ = 8


def digest_of(data: Records) -> int:
    """A checksum of the data set's size and of a few of its records."""
    indices = sorted({len(data) * k // _RECORDS_READ for k in range(_RECORDS_READ)})
    return zlib.crc32(b"".join(_content([len(data), *data.fetch(indices)])))


def _content(value: object) -> Iterator[bytes]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            yield from _content(part)
        return
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense().float().numpy()
    array = np.asarray(value)
    if array.dtype == object:
        # Its content is unknown, so it must not pass for another process's.
        yield str(id(value)).encode()
    else:
        yield array.tobytes()
