"""The zip archives of ``torch.save``, read without an unpickler."""

from typing import Any
from zipfile import ZipFile

import numpy as np

from fdp_torch.storage.score_files.pickle_data import Call, parse_pickle
from fdp_torch.storage.score_files.source import MAX_ROWS, Source, unpack
from fdp_torch.storage.score_files.structures import Unreadable

_TYPES = {
    "torch.DoubleStorage": "f8",
    "torch.FloatStorage": "f4",
    "torch.HalfStorage": "f2",
    "torch.BFloat16Storage": "u2",
    "torch.LongStorage": "i8",
    "torch.IntStorage": "i4",
    "torch.ShortStorage": "i2",
    "torch.CharStorage": "i1",
    "torch.ByteStorage": "u1",
    "torch.BoolStorage": "?",
}
# A pickled float takes 9 bytes.
_MAX_PICKLE_BYTES = 10 * MAX_ROWS


def read_torch_archive(source: Source, archive: ZipFile, pickle_name: str) -> object:
    """What was saved, with arrays for tensors."""
    size = archive.getinfo(pickle_name).file_size
    source.require_within(size, _MAX_PICKLE_BYTES, "bytes of Python lists")
    tensors = _Tensors(archive, pickle_name.removesuffix("data.pkl"))
    return tensors.resolve(parse_pickle(unpack(archive, pickle_name)))


class _Tensors:
    """Turns the records of tensors into views of the archive's storages."""

    def __init__(self, archive: ZipFile, folder: str) -> None:
        self._archive, self._folder = archive, folder
        self._storages: dict[str, np.ndarray] = {}
        marker = f"{folder}byteorder"
        big_endian = marker in archive.namelist() and unpack(archive, marker) == b"big"
        self._byte_order = ">" if big_endian else "<"

    def resolve(self, value: Any) -> object:
        if isinstance(value, dict):
            return {key: self.resolve(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.resolve(item) for item in value]
        if not isinstance(value, Call):
            return value
        if value.name == "torch._utils._rebuild_parameter":
            return self.resolve(value.arguments[0])
        if value.name == "torch._utils._rebuild_tensor_v2":
            return self._tensor(*value.arguments)
        if value.name.startswith("torch._utils._rebuild"):
            return Unreadable("a tensor that is not a plain one of floats or signed integers")
        return Unreadable(f"a Python object ({value.name[:80]}), which is never unpickled")

    def _tensor(
        self, storage: Any, offset: int, shape: Any, strides: Any, *rest: Any
    ) -> np.ndarray | Unreadable:
        _, kind, key, _device, _count = storage
        if kind not in _TYPES:
            return Unreadable(f"a tensor of type {kind}")
        if key not in self._storages:
            self._storages[key] = self._storage(key, kind)
        flat = self._storages[key]
        if 0 in shape:
            return np.empty(shape, flat.dtype)
        # Unlike as_strided, the constructor refuses a view that reaches outside the storage.
        steps = [stride * flat.itemsize for stride in strides]
        view = np.ndarray(shape, flat.dtype, flat.data, offset * flat.itemsize, steps)
        # After requires_grad and the hooks comes a flag for a negation that is still to be applied.
        if len(rest) > 2 and rest[2].get("neg"):
            return Unreadable("a lazily negated tensor (call resolve_neg on it)")
        return view

    def _storage(self, key: str, kind: str) -> np.ndarray:
        data = unpack(self._archive, f"{self._folder}data/{key}")
        flat = np.frombuffer(data, self._byte_order + _TYPES[kind])
        if kind == "torch.BFloat16Storage":
            # A bfloat16 is the upper half of a float32.
            return (flat.astype(np.uint32) << 16).view(np.float32)
        return flat
