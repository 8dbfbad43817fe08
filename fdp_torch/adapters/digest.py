"""Telling whether two processes hold the same records, wherever each keeps them."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from fdp_torch.monitor.abilities import Records

_RECORDS_READ = 8


def _content(value: Any) -> Iterator[bytes]:
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _content(part)
    elif isinstance(value, Tensor):
        yield np.array(value.detach().cpu().to_dense().float().numpy()).tobytes()
    elif (array := np.asarray(value)).dtype != object:
        yield array.tobytes()
    else:
        # Its content is unknown, so it must not pass for another process's.
        yield str(id(value)).encode()


def digest_of(data: Records) -> int:
    """A checksum of the data set's size and of a few of its records."""
    indices = sorted({len(data) * k // _RECORDS_READ for k in range(_RECORDS_READ)})
    return zlib.crc32(b"".join(_content([len(data), *data.fetch(indices)])))
