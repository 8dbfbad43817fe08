"""Refusing a size that cannot fit, before any of it is allocated."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import torch

from fdp_torch.errors import InputError

# Where the system does not say.
_ASSUMED = 2**40
_OWN_GROUP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _group_limits() -> Iterator[int]:
    """What a container or Slurm allows this process's control group, and those above it."""
    with contextlib.suppress(OSError):
        own = Path(_OWN_GROUP.read_text().partition("0::/")[2].strip())
        for group in own, *own.parents:
            # A group with no limit has no such file, or says "max".
            with contextlib.suppress(OSError, ValueError):
                yield int((_GROUPS / group / "memory.max").read_text())


def _host_memory() -> int:
    try:
        import resource

        limits = [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, ValueError, OSError):
        return _ASSUMED
    return min(limit for limit in (installed, *limits, *_group_limits()) if limit > 0)


def require_memory(what: str, size: int, device: torch.device | None = None) -> None:
    """Check that ``size`` bytes could fit. ``what`` is a plural, such as "9,000 canaries"."""
    if device is not None and device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    else:
        memory = _host_memory()
    if size > memory:
        raise InputError(
            f"{what} need {size // 10**9:,} GB or more, and there are {memory / 1e9:,.0f} GB of "
            "memory; ask for fewer"
        )
