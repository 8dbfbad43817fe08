"""Which programs a further run may start where the kernel does not confine them.

Another Python joins the run and is diverted, and a few programs change nothing. Any other is not
started: the script gets the exit status 1 in its place.
"""

import errno
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fdp_torch.instrument.patches import Patches

_PYTHON = re.compile(r"python[\d.]*t?(\.exe)?", re.IGNORECASE)
# Python skips sitecustomize with any of these options.
_WITHOUT_SITE = re.compile(r"-[a-zA-Z]*[EIS][a-zA-Z]*")
# Libraries ask these about the machine, and Triton builds its kernels in our folder with them.
_HARMLESS = re.compile(
    r"false|uname|hostname|file|lscpu|nproc|sysctl|sw_vers|ldconfig|fc-list|which|sleep"
    r"|(nvidia|rocm)-smi|ptxas.*|cuobjdump|nvdisasm|nvcc|cc|c\+\+|(.+-)?(gcc|g\+\+|clang)(-\d+)?"
)
# The place of ``env`` and ``shell`` among the arguments of Popen._execute_child after the program.
_ENVIRONMENT_AT = 4
_SHELL_AT = 7
_FAILURE = "exit 1"
_Word = str | bytes | os.PathLike[Any]
_GIT_QUERIES = {"describe", "diff", "log", "rev-parse", "show", "status", "version"}


def is_python(program: str, arguments: Sequence[str]) -> bool:
    """Whether it is Python or a script for it, started so that it imports our sitecustomize."""
    words = [program, *arguments]
    try:
        with open(program, "rb") as file:
            head = os.fsdecode(file.read(512))
    except OSError:
        head = ""
    if head.startswith("#!"):
        # Where the interpreter's path is long, pip writes it on a second line.
        lines = head[2:].removeprefix("/bin/sh\n'''exec' ").splitlines()
        words = [word.strip("\"'") for word in lines[0].split() if not word.endswith("/env")]
    if not words:
        return False
    if words[0] != sys.executable and not _PYTHON.fullmatch(os.path.basename(words[0])):
        return False
    for word in words[1:]:
        if word in ("-c", "-m") or word.endswith(".py"):
            break
        if _WITHOUT_SITE.fullmatch(word):
            return False
    return True


class OtherPrograms:
    """Keeps a process from starting them. To the script, each seems to have failed.

    Args:
        needed: the variables without which a Python process is not diverted.
        on_refusal: is told the name of each program that is not started.
    """

    def __init__(
        self, patches: Patches, needed: Mapping[str, str], on_refusal: Callable[[str], object]
    ) -> None:
        self._needed = needed
        self._on_refusal = on_refusal
        patches.wrap(subprocess.Popen, "_execute_child", self._popen)
        patches.wrap(os, "system", self._system)
        for name in "execv", "execve", "posix_spawn", "posix_spawnp":
            if hasattr(os, name):
                patches.wrap(os, name, self._execute)

    def _may_start(
        self, program: _Word, words: Sequence[_Word], environment: Mapping[str, str] | None
    ) -> bool:
        environment = os.environ if environment is None else environment
        search_path = os.pathsep.join(os.get_exec_path(environment))
        path = shutil.which(os.fsdecode(program), path=search_path)
        if path is None and not os.path.dirname(program):
            # The script gets the error that it would get alone.
            return True
        name = os.path.basename(os.fsdecode(program))
        arguments = [os.fsdecode(word) for word in words[1:]]
        is_diverted = all(part in environment.get(key, "") for key, part in self._needed.items())
        is_query = name == "git" and not _GIT_QUERIES.isdisjoint(arguments[:1])
        if is_query or _HARMLESS.fullmatch(name):
            return True
        if path is not None and is_diverted and is_python(path, arguments):
            return True
        self._on_refusal(name)
        return False

    def _popen(
        self,
        original: Callable[..., None],
        popen: object,
        words: _Word | Sequence[_Word],
        program: _Word | None,
        *rest: Any,
    ) -> None:
        line = [words] if isinstance(words, str | bytes | os.PathLike) else list(words)
        if rest[_SHELL_AT]:
            self._on_refusal("a shell")
        elif self._may_start(program or line[0], line, rest[_ENVIRONMENT_AT]):
            return original(popen, words, program, *rest)
        return original(popen, _FAILURE, None, *rest[:_SHELL_AT], True, *rest[_SHELL_AT + 1 :])

    def _system(self, original: Callable[[str], int], command: _Word) -> int:
        self._on_refusal("a shell")
        return original(_FAILURE)

    def _execute(
        self,
        original: Callable[..., object],
        program: _Word,
        words: Sequence[_Word],
        *rest: Mapping[str, str],
        **options: object,
    ) -> object:
        is_our_failure = list(words[1:]) == ["-c", _FAILURE]
        if not is_our_failure and not self._may_start(program, words, rest[0] if rest else None):
            raise PermissionError(errno.EPERM, "a further run cannot confine it", program)
        return original(program, words, *rest, **options)
