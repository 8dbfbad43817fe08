"""A study in parts: one file a shard, named after the settings that it was run with."""

import hashlib
import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fdp_torch.errors import InputError, require_count, require_format
from fdp_torch.storage.atomic import make_directory, write_atomically
from fdp_torch.studies.result import StudyResult

FORMAT_VERSION = 1
_FOLDER = "shards"
_NAME = re.compile(r"([0-9a-f]{12})-(\d+)-of-([1-9]\d*)\.json")


def settings_digest(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class Sharding:
    """The study with this settings digest, cut into ``count`` shards under ``directory``."""

    directory: Path
    digest: str
    count: int

    @classmethod
    def of(cls, settings: dict[str, Any], directory: Path, count: int) -> "Sharding":
        if require_count("shards", count) > settings["trials"]:
            raise InputError(f"shards={count} is more than trials={settings['trials']}")
        return cls(directory, settings_digest(settings), count)

    @classmethod
    def found_in(cls, directory: Path) -> list["Sharding"]:
        """Each study with shards here. Of one that was cut in several ways, the most complete."""
        counts = defaultdict(set)
        for path in (directory / _FOLDER).glob("*.json"):
            if name := _NAME.fullmatch(path.name):
                counts[name[1]].add(int(name[3]))
        return [
            min(
                (cls(directory, digest, count) for count in sorted(counts[digest])),
                key=lambda sharding: len(sharding.missing()) / sharding.count,
            )
            for digest in sorted(counts)
        ]

    def trials(self, shard: int, total: int) -> range:
        """The trials of a shard, counted from 0, in a study of ``total``."""
        if require_count("shard", shard, 0) >= self.count:
            raise InputError(
                f"shard={shard} needs shards={shard + 1} or more, because shards count from 0"
            )
        return range(total * shard // self.count, total * (shard + 1) // self.count)

    def path(self, shard: int) -> Path:
        return self.directory / _FOLDER / f"{self.digest}-{shard}-of-{self.count}.json"

    def prepare(self) -> None:
        """Make the folder, so that a bad one is found before the work and not after it."""
        make_directory(self.directory / _FOLDER)

    def save(self, shard: int, result: StudyResult, command: str) -> None:
        """``command`` repeats the study, for the message that names missing shards."""
        content = {
            "format_version": FORMAT_VERSION,
            "shard": shard,
            "shards": self.count,
            "command": command,
            "settings": result.settings,
            "warnings": result.warnings,
            "violated": result.violated.astype(int).tolist(),
            "samples_used": result.samples_used.tolist(),
            "evidence": {name: values.tolist() for name, values in result.evidence.items()},
        }
        write_atomically(self.path(shard), json.dumps(content, ensure_ascii=False) + "\n")

    def load(self, shard: int) -> tuple[StudyResult, str] | None:
        """A shard's result and command; None unless the file is whole and is this very shard."""
        path = self.path(shard)
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] > FORMAT_VERSION:
                require_format(str(path), stored, FORMAT_VERSION)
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
            )
            return result, str(stored["command"])
        except InputError:
            raise
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError):
            return None
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def missing(self) -> list[int]:
        """The shards that are absent or damaged."""
        return [shard for shard in range(self.count) if self.load(shard) is None]

    def finished(self) -> list[tuple[StudyResult, str]]:
        """What :meth:`load` gives for the others, in order."""
        return [stored for shard in range(self.count) if (stored := self.load(shard))]
