"""Tells the formats apart by their content, since extensions are often wrong."""

import io
import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from operator import itemgetter
from statistics import mode
from zipfile import ZipFile

import chardet
import numpy as np

from fdp_torch.errors import InputError
from fdp_torch.storage.score_files.column import JOINT, Column
from fdp_torch.storage.score_files.source import MAX_BYTES, MAX_ROWS, Source, quoted, unpack
from fdp_torch.storage.score_files.structures import Record, Unreadable, structure_columns
from fdp_torch.storage.score_files.text_tables import read_text_table
from fdp_torch.storage.score_files.torch_files import TorchUnpickler

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
_OTHER_FORMATS = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "this is a pickle or an old-style .pt file, and those are never opened. Save the scores "
        "with numpy.save or a current torch.save."
    ),
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "this is compressed. Unpack it first.",
    (b"PAR1", b"\x89HDF", b"\xd0\xcf\x11\xe0"): (
        "Parquet, HDF5 and Excel files cannot be read. Save the scores as CSV or .npy."
    ),
}
_SAVED_TWICE = (
    "the file was saved to several times, and its parts may be batches or different things. "
    "Concatenate the batches, and save them once."
)
_MAX_JSON_VALUES = 2 * MAX_ROWS
# One archive's closing record, and another's opening one.
_NEXT_ARCHIVE = re.compile(rb"PK\x05\x06.{18}PK\x03\x04", re.DOTALL)
_VISIBLE = re.compile(r"\S")
# A title such as "[run 3]" is no JSON.
_JSON_START = re.compile(r'\s*(\{|\[\s*([-\d"\[\]{]|NaN|Infinity|null|true|false|$))')


def read_columns(source: Source) -> list[Column]:
    """The columns of a file in any supported format."""
    data = source.read_bytes()
    if data.startswith((_NPY, _ZIP)):
        read = _read_npy if data.startswith(_NPY) else _read_archive
        try:
            value = read(source, data)
        except (InputError, MemoryError):
            raise
        # For damaged bytes, zipfile, NumPy and pickle raise errors of a dozen types.
        except Exception as error:
            problem = f"the file is damaged or cut off ({error}). Save it again."
            raise source.error(problem) from None
        return structure_columns(source, value)
    for starts, problem in _OTHER_FORMATS.items():
        if data.startswith(starts):
            raise source.error(problem)

    # DOS ends a file with Ctrl-Z.
    data = data.removesuffix(b"\x1a")
    encoding = chardet.detect(data, max_bytes=len(data) + 1)["encoding"]
    if encoding is None or JOINT in (text := data.decode(encoding, errors="replace")):
        raise source.error(
            "this is a binary or damaged file. Scores can be read from CSV, TSV, plain text, "
            "JSON, .npy, .npz and .pt."
        )
    del data
    # Files that were joined end to end have a byte-order mark in the middle.
    for old, new in (("\ufeff", ""), ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n")):
        text = text.replace(old, new)
    if not text or text.isspace():
        raise source.error("the file is empty.")
    if _JSON_START.match(text) or source.path.suffix.lower() == ".json":
        return _read_json(source, text)
    return read_text_table(source, text)


def _read_npy(source: Source, data: bytes) -> np.ndarray | Unreadable:
    stream = io.BytesIO(data)
    try:
        array = np.lib.format.read_array(stream, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return Unreadable("Python objects, which are never unpickled")
    if rest := stream.read(len(_NPY)):
        raise source.error(_SAVED_TWICE if rest == _NPY else "more data follows the array's end.")
    return array


def _read_archive(source: Source, data: bytes) -> object:
    if _NEXT_ARCHIVE.search(data):
        raise source.error(_SAVED_TWICE)
    with ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        source.require_within(size, MAX_BYTES, "bytes once unpacked")
        names = archive.namelist()
        # Of several members of one name, zipfile shows the last.
        if len(set(names)) < len(names):
            raise source.error(_SAVED_TWICE)
        for name in names:
            if name.endswith("/data.pkl"):
                return TorchUnpickler(source, archive, name).load()
        if not all(name.endswith(".npy") for name in names):
            raise source.error(
                "this is a workbook or zip archive, not .npz or .pt. Save it as CSV, or unpack it."
            )
        return {name[:-4]: _read_npy(source, unpack(archive, name)) for name in names}


def _read_json(source: Source, text: str) -> list[Column]:
    """The columns of one JSON value, or of several that follow each other as rows."""
    source.require_within(text.count(",") + 1, _MAX_JSON_VALUES, "JSON values")
    source.require_within(text.count("[") + text.count("{"), _MAX_JSON_VALUES, "JSON brackets")
    values = _json_values(source, text)
    try:
        first = list(islice(values, 2))
        return structure_columns(source, chain(first, values) if first[1:] else first[0])
    except json.JSONDecodeError as error:
        problem = f"the JSON is invalid or cut off ({error.msg}, at character {error.colno})."
        raise source.error(problem, f"line {error.lineno}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise source.error("the JSON is nested too deeply, or a number is too long.") from None


def _json_values(source: Source, text: str) -> Iterator[object]:
    shared_keys: dict[tuple[str, ...], tuple[str, ...]] = {}

    def record(pairs: list[tuple[str, object]]) -> Record:
        keys = tuple(map(itemgetter(0), pairs))
        if keys not in shared_keys and len(set(keys)) < len(keys):
            raise source.error(f"the key {quoted(mode(keys))} appears twice. Keep one of them.")
        return Record([shared_keys.setdefault(keys, keys), *map(itemgetter(1), pairs)])

    decoder = json.JSONDecoder(object_pairs_hook=record)
    end = 0
    while found := _VISIBLE.search(text, end):
        value, end = decoder.raw_decode(text, found.start())
        yield value
