"""Sparing each further run the search for σ that an earlier one has made.

``make_private_with_epsilon`` runs an accountant a dozen times, which takes longer than all the rest
of a short run. Its answer follows from its arguments alone, so it is kept in a file for the next
run that gives the same arguments. The real run makes its own search.

A *further run* is a repeat of the user's program that the audit makes beside the *real* one.
"""

import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path

from fdp_torch.adapters.opacus.targets import wrap_search
from fdp_torch.instrument.patches import Patches


def reuse_calibrations(patches: Patches, folder: Path) -> None:
    """Keep the answers of Opacus's search in ``folder``, for as long as ``patches`` last."""

    def search(original: Callable[..., float], *args: object, **kwargs: object) -> float:
        # Only these are sure to be told apart by their repr.
        if args or not all(isinstance(each, int | float | str | None) for each in kwargs.values()):
            return original(*args, **kwargs)
        kept = folder / hashlib.sha256(repr(sorted(kwargs.items())).encode()).hexdigest()
        if kept.exists():
            return float(kept.read_text())
        sigma = original(**kwargs)
        folder.mkdir(exist_ok=True)
        # Another process of the run may be reading it.
        partial = kept.with_suffix(f".{os.getpid()}")
        partial.write_text(repr(float(sigma)))
        partial.replace(kept)
        # As a later run will get it, so that twins agree in its type too.
        return float(sigma)

    def quiet_search(original: Callable[..., float], *args: object, **kwargs: object) -> float:
        # Only the first run would print the search's warnings, and the runs' outputs are compared.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return search(original, *args, **kwargs)

    wrap_search(patches, quiet_search)
