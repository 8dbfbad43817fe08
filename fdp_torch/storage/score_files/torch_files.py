"""The zip archives of ``torch.save``. Nothing that their pickle names is imported or called."""

import io
import pickle
from collections import OrderedDict
from zipfile import ZipFile

import numpy as np

from fdp_torch.storage.score_files.source import MAX_ROWS, Source, unpack
from fdp_torch.storage.score_files.structures import Unreadable

_FLOATS = {"Double": "f8", "Float": "f4", "Half": "f2", "BFloat16": "u2"}
_INTEGERS = {"Long": "i8", "Int": "i4", "Short": "i2", "Char": "i1", "Byte": "u1", "Bool": "?"}
_DTYPES = {f"torch.{name}Storage": dtype for name, dtype in (_FLOATS | _INTEGERS).items()}
# A pickled float takes 9 bytes.
_MAX_PICKLE_BYTES = 10 * MAX_ROWS
Sizes = tuple[int, ...]


class _Foreign(Unreadable):
    """Stands in for any class or function, and ignores whatever the pickle does with it."""

    def __init__(self, *arguments: object, **keywords: object) -> None:
        pass

    __call__ = __setstate__ = __setitem__ = extend = __init__


class TorchUnpickler(pickle.Unpickler):
    """``load`` gives what was saved, with arrays for tensors and `Unreadable` for other objects."""

    def __init__(self, source: Source, archive: ZipFile, pickle_name: str) -> None:
        size = archive.getinfo(pickle_name).file_size
        source.require_within(size, _MAX_PICKLE_BYTES, "bytes of Python lists")
        super().__init__(io.BytesIO(unpack(archive, pickle_name)))
        self._archive = archive
        self._folder = pickle_name.removesuffix("data.pkl")
        self._storages: dict[str, np.ndarray] = {}
        marker = f"{self._folder}byteorder"
        big_endian = marker in archive.namelist() and unpack(archive, marker) == b"big"
        self._byte_order = ">" if big_endian else "<"

    def find_class(self, module: str, name: str) -> object:
        path = f"{module}.{name}"
        what = f"a Python object ({path[:80]}), which is never unpickled"
        if path in ("collections.OrderedDict", "collections.defaultdict"):
            return lambda *arguments: OrderedDict()
        if path == "torch._utils._rebuild_parameter":
            return lambda tensor, *arguments: tensor
        if path == "torch._utils._rebuild_tensor_v2":
            return _tensor
        if path.startswith("torch._utils._rebuild"):
            what = "a tensor that is not a plain one of floats or signed integers"
        return _DTYPES.get(path) or type("Foreign", (_Foreign,), {"what": what})

    def persistent_load(self, storage: tuple[str, object, str, str, int]) -> object:
        _, dtype, key, _device, _count = storage
        if not isinstance(dtype, str):
            return Unreadable("a tensor that is not of floats or signed integers")
        if key not in self._storages:
            data = unpack(self._archive, f"{self._folder}data/{key}")
            flat = np.frombuffer(data, self._byte_order + dtype)
            if dtype == _FLOATS["BFloat16"]:
                # A bfloat16 is the upper half of a float32.
                flat = np.left_shift(flat, 16, dtype=np.uint32).view(np.float32)
            self._storages[key] = flat
        return self._storages[key]


def _tensor(flat: object, offset: int, shape: Sizes, strides: Sizes, *rest: object) -> object:
    if not isinstance(flat, np.ndarray):
        return flat
    if 0 in shape:
        return np.empty(shape, flat.dtype)
    # The last argument may flag a negation that is still to be applied.
    if isinstance(rest[-1], dict) and rest[-1].get("neg"):
        return Unreadable("a lazily negated tensor (call resolve_neg on it)")
    # Unlike as_strided, the constructor refuses a view that reaches outside the storage.
    steps = [stride * flat.itemsize for stride in strides]
    return np.ndarray(shape, flat.dtype, flat.data, offset * flat.itemsize, steps)
