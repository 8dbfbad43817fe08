"""A study in parts: one file a shard, named after the settings that it was run with."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fdp_torch.errors import InputError, require_count, require_format
from fdp_torch.storage.atomic import cannot_write, make_directory, write_atomically
from fdp_torch.storage.earlier_options import completed, with_values
from fdp_torch.storage.locks import locked
from fdp_torch.storage.run_settings import without
from fdp_torch.studies.result import StudyResult
from fdp_torch.version import __version__

FORMAT_VERSION = 2
_FOLDER = "shards"
_NAME = re.compile(r"([0-9a-f]{12})-(\d+)-of-([1-9]\d*)\.json")


def settings_digest(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]


def in_todays_terms(stored: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Stored settings with our version and the settings added since, to compare with these."""
    # Arguments of the user's code that are not stored were not given.
    added = without(settings, ["mechanism.parameters", "method.arguments"])
    return with_values(completed(stored, added), {"versions.fdp_torch": __version__})


def same_study(stored: dict[str, Any], settings: dict[str, Any]) -> bool:
    return settings_digest(in_todays_terms(stored, settings)) == settings_digest(settings)


def _checksum(content: dict[str, Any]) -> str:
    """Of the values and not the bytes, so that a file may be formatted anew."""
    values = {key: content[key] for key in content.keys() - {"checksum", "format_version"}}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _is_whole(path: Path, stored: dict[str, Any]) -> bool:
    version = stored["format_version"]
    if stored.get("checksum") == _checksum(stored):
        return version == FORMAT_VERSION
    if version > FORMAT_VERSION:
        require_format(str(path), stored, FORMAT_VERSION)
    # Version 1 has no checksum.
    return version == 1 and "checksum" not in stored


@dataclass(frozen=True)
class Shard:
    """Some finished trials, and the ``command`` that repeats their study."""

    result: StudyResult
    command: str


@dataclass(frozen=True)
class Sharding:
    """The study with this settings digest, cut into ``count`` shards under ``directory``.

    Attributes:
        begun: a shard that is there. New ones spell their settings as it does.
    """

    directory: Path
    digest: str
    count: int
    begun: StudyResult | None = field(default=None, compare=False)

    @property
    def begun_with(self) -> dict[str, Any] | None:
        return None if self.begun is None else self.begun.settings

    @classmethod
    def of(cls, settings: dict[str, Any], directory: Path, count: int) -> "Sharding":
        """The study's shards. Those that an earlier release began keep their digest."""
        if require_count("shards", count) > settings["trials"]:
            raise InputError(f"shards={count} is more than trials={settings['trials']}")
        for found in cls.found_in(directory):
            if found.count == count and found.begun_with and same_study(found.begun_with, settings):
                return found
        return cls(directory, settings_digest(settings), count)

    @classmethod
    def found_in(cls, directory: Path) -> list["Sharding"]:
        """Each study with shards here, once for each way in which it was cut."""
        names = (_NAME.fullmatch(path.name) for path in (directory / _FOLDER).glob("*.json"))
        cuts = sorted({(name[1], int(name[3])) for name in names if name})
        return [
            cls(directory, digest, count, cls(directory, digest, count)._first_result())
            for digest, count in cuts
        ]

    def _first_result(self) -> StudyResult | None:
        for number in self.present():
            # A file that cannot be read holds up its own study alone.
            with contextlib.suppress(InputError):
                if shard := self.load(number):
                    return shard.result
        return None

    def trials(self, shard: int, total: int) -> range:
        """The trials of a shard, counted from 0, in a study of ``total``."""
        if require_count("shard", shard, 0) >= self.count:
            raise InputError(
                f"shard={shard} needs shards={shard + 1} or more, because shards count from 0"
            )
        return range(total * shard // self.count, total * (shard + 1) // self.count)

    def path(self, shard: int) -> Path:
        return self.directory / _FOLDER / f"{self.digest}-{shard}-of-{self.count}.json"

    def present(self) -> list[int]:
        """The shards that have a file, whole or not."""
        paths = (self.directory / _FOLDER).glob(f"{self.digest}-*-of-{self.count}.json")
        numbers = {int(name[2]) for path in paths if (name := _NAME.fullmatch(path.name))}
        return sorted(number for number in numbers if number < self.count)

    @contextlib.contextmanager
    def claimed(self, shard: int) -> Iterator[None]:
        """Keep other processes from running this shard, and wait for one that does."""
        path = self.path(shard)
        make_directory(path.parent)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(locked(path.parent, name=f".{path.stem}", wait=True))
            except OSError as error:
                raise cannot_write(path, error) from None
            yield

    def save(self, shard: int, result: StudyResult, command: str) -> None:
        """Write a `claimed` shard. ``command`` is for the message that names missing ones."""
        content = {
            "format_version": FORMAT_VERSION,
            "shard": shard,
            "shards": self.count,
            "command": command,
            "settings": self.begun_with or result.settings,
            "warnings": result.warnings,
            "violated": result.violated.astype(int).tolist(),
            "samples_used": result.samples_used.tolist(),
            "evidence": {
                name: np.where(np.isnan(values), np.array(None), values).tolist()
                for name, values in result.evidence.items()
            },
            "critical_value": result.critical_value,
            "quantiles": result.quantiles,
        }
        content["checksum"] = _checksum(content)
        write_atomically(self.path(shard), json.dumps(content) + "\n")

    def load(self, shard: int) -> Shard | None:
        """None unless the file is there, is whole and is this very shard."""
        path = self.path(shard)
        try:
            stored = json.loads(path.read_bytes())
            if not _is_whole(path, stored):
                return None
            settings = stored["settings"]
            found = settings_digest(settings), stored["shard"], stored["shards"]
            if found != (self.digest, shard, self.count):
                return None
            shape = len(self.trials(shard, settings["trials"])), len(settings["claims"])
            result = StudyResult(
                settings,
                np.array(stored["violated"], dtype=bool).reshape(shape),
                np.array(stored["samples_used"], dtype=np.int64).reshape(shape),
                {
                    name: np.array(values, dtype=np.float64).reshape(shape)
                    for name, values in stored["evidence"].items()
                },
                tuple(stored["warnings"]),
                # Version 1 has neither, and always took the CPU's.
                stored.get("critical_value"),
                stored.get("quantiles"),
            )
            return Shard(result, str(stored["command"]))
        except InputError:
            raise
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError, OverflowError):
            return None
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def finished(self) -> dict[int, Shard]:
        """The whole shards by their numbers, in order."""
        return {number: shard for number in self.present() if (shard := self.load(number))}
