"""A progress bar for work that turns out to be long."""

from collections.abc import Collection, Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_QUIET_SECONDS = 3


def progress(items: Collection[Item], doing: str, *, is_slow: bool = False) -> Iterable[Item]:
    """The bar appears after a few seconds, or at once if a single item ``is_slow``."""
    delay = 0 if is_slow and items else _QUIET_SECONDS
    return tqdm(items, doing, leave=False, delay=delay, mininterval=1)
