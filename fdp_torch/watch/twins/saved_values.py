"""Fingerprints of all that a twin run saves, by names such as "scaler.mean_ in model.pt".

An object that is handed to a library is read part by part, as a function's result is. Any other
file that the program writes counts as one value, by its content at the end of the run.
"""

import contextlib
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.saves import Save, watch_written_files
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.runtime.user_line import line_of_call
from fdp_torch.watch.twins.fingerprints import Fingerprint
from fdp_torch.watch.twins.returned import ROOT, read_result
from fdp_torch.watch.twins.trace import Values

# These two bound the time that a large file takes. Only its beginning is then compared.
_MOST_PARTS = 20_000
_MOST_BYTES = 2**26
_ROOT_IN_NAME = re.compile(rf"{ROOT}\.?")


class SavedValues:
    """Notices written files until ``patches`` are undone, and is told of each `Save`.

    Attributes:
        lines: for the name of each value, the user's line that has saved it.
    """

    def __init__(self, patches: Patches, vocabulary: Vocabulary) -> None:
        self.lines: dict[str, str] = {}
        self._vocabulary = vocabulary
        self._values: Values = {}
        self._saves: Counter[str] = Counter()
        # By their absolute paths: the files that were written, with the line, and those read above.
        self._written: dict[str, str] = {}
        self._read_as_objects: set[str] = set()
        watch_written_files(patches, self._note_file)

    @property
    def paths(self) -> frozenset[str]:
        """The absolute ones of all files so far."""
        return frozenset([*self._written, *self._read_as_objects])

    def note(self, save: Save) -> None:
        if save.path is not None:
            self._read_as_objects.add(os.path.abspath(save.path))
        file = self._name_of(save.path or "a buffer")
        vocabulary = self._vocabulary.with_running_code()
        values = read_result(save.content, vocabulary, most_parts=_MOST_PARTS).values
        for name, value in values.items():
            self._keep(_in_file(name, file), value, str(save.line or ""))

    def other_files(self) -> Iterator[tuple[str, bytes]]:
        """The path and the content of each that no library has saved for the program."""
        for path in list(self._written):
            if path not in self._read_as_objects and os.path.isfile(path):
                with contextlib.suppress(OSError), open(path, "rb") as file:
                    yield path, file.read(_MOST_BYTES)

    def at_end(self) -> Values:
        """All values. Call it once."""
        for path, content in self.other_files():
            value = Fingerprint(zlib.crc32(content), length=content.count(b"\n"))
            self._keep(self._name_of(path), value, self._written[path])
        return self._values

    def _note_file(self, path: str) -> None:
        line = line_of_call()
        self._written.setdefault(os.path.abspath(path), str(line or ""))

    def _keep(self, name: str, value: Fingerprint, line: str) -> None:
        self._values[name] = value
        self.lines[name] = line

    def _name_of(self, path: str) -> str:
        """Runs are compared save by save, since a later one may replace an earlier one."""
        name = os.path.basename(path)
        self._saves[name] += 1
        return name if self._saves[name] == 1 else f"{name} (save {self._saves[name]})"


def _in_file(name: str, file: str) -> str:
    """From "the shape of result.mean" to "the shape of mean in stats.pt"."""
    before, after = _ROOT_IN_NAME.split(name, maxsplit=1)
    return f"{before}{after} in {file}" if after else f"{before}{file}"
