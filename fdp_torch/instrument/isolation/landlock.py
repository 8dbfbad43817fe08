"""Having Linux refuse the writes that no wrapper of a Python function can divert.

See landlock(7). A process names the one folder that it may change, and the limit then holds for it
and for every program that it starts.
"""

import os
import struct
import sys

from fdp_torch.instrument.isolation import linux

# The numbers of these system calls are the same on every architecture.
_CREATE = 444
_ADD_RULE = 445
_RESTRICT = 446
# From linux/landlock.h.
_PATH_BENEATH = 1
_ASK_VERSION = 1
_WRITE = 0x2
_MAKE_OR_REMOVE = 0x1FF0
_MOVE = 0x2000
_TRUNCATE = 0x4000
_ONLY_OWN_SIGNALS = 2
# The versions of Landlock that first had these rights.
_TRUNCATES_SINCE = 3
_SIGNALS_SINCE = 6
# Locks and shared tensors are made in /dev/shm, and CUDA's driver keeps its kernels in ~/.nv.
_OPEN_FOLDERS = ("/dev/shm", "~/.nv")
_DEVICES = ("/dev", "/proc")


def version() -> int:
    """Of the kernel's Landlock; 0 if it has none. The first version forbids every move."""
    try:
        found = linux.call(_CREATE, None, 0, _ASK_VERSION) if sys.platform == "linux" else 0
    except OSError:
        return 0
    return found if found > 1 else 0


def allow_writes_only_in(folder: str) -> None:
    """For this process and all that it starts, for good. Without Landlock it does nothing."""
    found = version()
    if not found:
        return
    writes = _WRITE | (_TRUNCATE if found >= _TRUNCATES_SINCE else 0)
    changes = writes | _MAKE_OR_REMOVE | _MOVE
    limits = struct.pack("=QQQ", changes, 0, _ONLY_OWN_SIGNALS if found >= _SIGNALS_SINCE else 0)
    rules = linux.call(_CREATE, limits, len(limits), 0)
    rights = dict.fromkeys(_DEVICES, writes)
    rights |= dict.fromkeys([folder, *map(os.path.expanduser, _OPEN_FOLDERS)], changes)
    for path in filter(os.path.isdir, rights):
        descriptor = os.open(path, os.O_PATH)
        rule = struct.pack("=Qi", rights[path], descriptor)
        linux.call(_ADD_RULE, rules, _PATH_BENEATH, rule, 0)
        os.close(descriptor)
    linux.forgo_new_privileges()
    linux.call(_RESTRICT, rules, 0)
    os.close(rules)
