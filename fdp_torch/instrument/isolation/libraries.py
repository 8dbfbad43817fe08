"""Sending the files of common libraries through an overlay, where they go round Python's ``open``.

Compiled code opens a path by itself, so the path is replaced before the library gets it. Each
library is wrapped once the program has imported it. What is not listed here is left to the kernel.
"""

import ctypes
import functools
import os
import urllib.parse
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from typing import TypeVar

from fdp_torch.instrument.isolation.diversion import Diversion, Original, PathArgument
from fdp_torch.instrument.patches import Around

_Name = TypeVar("_Name", bound=str | None)
# The functions of which only one path needs to be replaced, by module and name.
_PLAIN = {
    # NumPy keeps the ``open`` that it found when it was imported.
    ("numpy", "savetxt"): PathArgument(0, "fname", writes=True),
    ("numpy", "loadtxt"): PathArgument(0, "fname", writes=False),
    ("numpy", "genfromtxt"): PathArgument(0, "fname", writes=False),
    ("torch", "save"): PathArgument(1, "f", writes=True),
    ("torch", "load"): PathArgument(0, "f", writes=False),
    ("torch.jit", "save"): PathArgument(1, "f", writes=True),
    ("torch.jit", "load"): PathArgument(0, "f", writes=False),
    ("safetensors", "serialize_file"): PathArgument(1, "filename", writes=True),
    ("safetensors", "safe_open"): PathArgument(0, "filename", writes=False),
    ("pyarrow", "memory_map"): PathArgument(0, "path", writes=False),
    ("pyarrow.feather", "write_feather"): PathArgument(1, "dest", writes=True),
    ("pyarrow.feather", "read_table"): PathArgument(0, "source", writes=False),
    ("pyarrow.parquet", "write_table"): PathArgument(1, "where", writes=True),
}


class DivertedLibraries:
    """Wraps the functions for as long as the diversion's patches last."""

    def __init__(self, diversion: Diversion) -> None:
        self._diversion = diversion
        self._overlay = diversion.overlay
        wrappers = {key: diversion.path_replacer(argument) for key, argument in _PLAIN.items()}
        wrappers["sqlite3", "connect"] = self._connect
        wrappers["torch", "from_file"] = self._map_tensor
        wrappers["pyarrow.dataset", "write_dataset"] = self._write_partitions
        wrappers["pyarrow.parquet", "read_table"] = self._read_partitions
        by_module: dict[str, dict[str, Around]] = {}
        for (module, name), wrapper in wrappers.items():
            by_module.setdefault(module, {})[name] = wrapper
        for module, own in by_module.items():
            diversion.patches.after_import(module, functools.partial(self._wrap_all, own))
        diversion.wrap(ctypes.CDLL, "__init__", self._load_library)
        diversion.wrap(ExtensionFileLoader, "create_module", self._load_extension)

    def _wrap_all(self, wrappers: dict[str, Around], module: object) -> None:
        for name, wrapper in wrappers.items():
            self._diversion.wrap(module, name, wrapper)

    def _connect(
        self, original: Original, database: str, *args: object, **kwargs: object
    ) -> object:
        """SQLite takes a path, or a URI whose query may say that the database is only read."""
        name = os.fsdecode(database)
        is_uri = name.startswith("file:")
        query = ""
        if is_uri:
            parts = urllib.parse.urlsplit(name)
            name = urllib.parse.unquote(parts.path)
            query = parts.query
        is_in_memory = name == ":memory:" or "mode=memory" in query
        full = None if is_in_memory else self._overlay.absolute(name)
        if full is None:
            return original(database, *args, **kwargs)
        if {"mode=ro", "immutable=1"} & set(query.split("&")):
            used = self._overlay.to_read(full)
        else:
            # The latest rows may stand only in the log. The copy keeps its own from then on.
            if self._overlay.to_read(full) == full and self._overlay.exists(f"{full}-wal"):
                self._overlay.to_write(f"{full}-wal")
            used = self._overlay.to_write(full)
        if is_uri:
            used = f"file:{urllib.parse.quote(used)}?{query}"
        return original(used, *args, **kwargs)

    def _map_tensor(
        self,
        original: Original,
        filename: str,
        shared: bool | None = None,
        *args: object,
        **kwargs: object,
    ) -> object:
        full = self._overlay.absolute(filename)
        if full is not None:
            filename = self._overlay.to_write(full) if shared else self._overlay.to_read(full)
        return original(filename, shared, *args, **kwargs)

    def _write_partitions(
        self, original: Original, data: object, base_dir: object, **kwargs: object
    ) -> object:
        full = self._overlay.absolute(base_dir)
        if full is not None:
            base_dir = self._overlay.new_folder(full)
        return original(data, base_dir, **kwargs)

    def _read_partitions(self, original: Original, source: object, **kwargs: object) -> object:
        """Arrow lists a folder by itself, so one with changes must be copied whole."""
        full = self._overlay.absolute(source)
        if full is not None:
            source = self._overlay.whole_copy(full) if self._overlay.has_changes_in(full) else full
        return original(source, **kwargs)

    def _built(self, path: _Name) -> _Name | str:
        """Where the system's loader finds a library that this run has built, as Triton does."""
        # A bare name is looked up on the system's own path.
        if path is None or not os.path.dirname(path):
            return path
        full = self._overlay.absolute(path)
        if full is None or self._overlay.to_read(full) == full:
            return path
        return self._overlay.to_read(full)

    def _load_library(
        self, original: Original, owner: object, name: str | None, *args: object, **kwargs: object
    ) -> None:
        original(owner, self._built(name), *args, **kwargs)

    def _load_extension(self, original: Original, loader: object, spec: ModuleSpec) -> object:
        spec.origin = self._built(spec.origin)
        return original(loader, spec)
