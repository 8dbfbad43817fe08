"""Keeping NumPy's threads out of the training's way."""

import functools
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _openblas() -> Any:
    return ThreadpoolController().select(internal_api="openblas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """After a product, OpenBLAS's threads spin for a while on the cores that torch needs next."""
    return _openblas().limit(limits=1)
