"""The witness for trainers that know no torch: its weights as an array, and its gradients.

The trainer passes its weights and a batch to `WitnessArrays.gradients` or `WitnessArrays.loss`.
Each call is shown to the same listener as a backward pass of the torch module would be.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from fdp_torch.errors import InputError
from fdp_torch.outside.witness.rows import COLUMNS

# Takes the table's weights, a batch's rows [..., 1] and the loss's gradient at its logits [..., 2].
PassListener = Callable[[Tensor, Tensor, Tensor], None]
# An array of NumPy's, or an array or a tracer of JAX's, which need not be installed.
NumpyOrJax: TypeAlias = Any


def _library_of(*arrays: NumpyOrJax) -> ModuleType:
    if not any(type(array).__module__.startswith("jax") for array in arrays):
        return np
    import jax

    return jax.numpy


class WitnessArrays:
    """What ``model.as_arrays()`` returns. Its methods also work under ``jax.jit`` and ``jax.vmap``.

    A record is a whole number, and -1 is padding, which has no gradient.

    Attributes:
        weights: the weights [rows, 6] to start from.
        records: the data set [records].
    """

    def __init__(
        self,
        table: nn.Embedding,
        records: NDArray[np.int32],
        gains: NDArray[np.float64],
        listener: PassListener | None,
    ) -> None:
        self._table = table
        self._listener = listener
        self.records = records
        self.weights = table.weight.detach().cpu().float().numpy().copy()
        # All entries of a row have the same gradient. Cross-entropy contributes -1/2 to it.
        self._entry_gradients = (-gains / 2 / COLUMNS**0.5).astype(np.float32)

    def __getstate__(self) -> dict[str, object]:
        """A copy, as for another process, has no listener."""
        return self.__dict__ | {"_listener": None}

    def gradients(self, weights: NumpyOrJax, records: NumpyOrJax) -> NumpyOrJax:
        """Each record's gradient [records, rows, 6]. For one record, it is [rows, 6].

        Args:
            weights: the current weights [rows, 6].
            records: a batch [records], or one record.
        """
        library = _library_of(weights, records)
        entry_gradients = self._differentiate(weights, records)
        is_own_row = library.arange(len(self.weights)) == library.asarray(records)[..., None]
        by_row = entry_gradients[..., None] * is_own_row
        return by_row[..., None] * library.ones(COLUMNS, "float32")

    def loss(self, weights: NumpyOrJax, records: NumpyOrJax) -> NumpyOrJax:
        """The sum of the records' losses, for ``jax.grad``. It takes what `gradients` takes."""
        entry_gradients = self._differentiate(weights, records)
        own_rows = weights[_library_of(weights, records).asarray(records)]
        return (entry_gradients * own_rows.sum(axis=-1)).sum()

    def finish(self, weights: ArrayLike) -> None:
        """Hand over the trained weights [rows, 6]."""
        self._require_shape(np.shape(weights))
        with torch.no_grad():
            self._table.weight.copy_(torch.from_numpy(np.array(weights, dtype=np.float32)))

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if tuple(shape) != self.weights.shape:
            raise InputError(
                f"the witness's weights have the shape {self.weights.shape}, not {shape}"
            )

    def _differentiate(self, weights: NumpyOrJax, records: NumpyOrJax) -> NumpyOrJax:
        """The gradient [records] of one entry in each record's row."""
        self._require_shape(weights.shape)
        if _library_of(weights, records) is np:
            return self._on_host(weights, np.asarray(records, dtype=np.int64))
        import jax

        # Only a callback sees values under jit. Its result is used, so it is not optimised away.
        records = jax.numpy.asarray(records, dtype="int32")
        result = jax.ShapeDtypeStruct(records.shape, "float32")
        constant_weights = jax.lax.stop_gradient(weights)
        return jax.pure_callback(
            self._on_host, result, constant_weights, records, vmap_method="expand_dims"
        )

    def _on_host(self, weights: ArrayLike, records: ArrayLike) -> NDArray[np.float32]:
        """`_differentiate` on concrete values. Under vmap, both may have further axes in front."""
        weights = np.asarray(weights)
        records = np.asarray(records)
        if np.any(records >= len(self.weights)):
            raise InputError("a record must be one of the witness's records, or -1 for padding")
        if self._listener is not None:
            table = np.array(weights.reshape(-1, *self.weights.shape)[0], dtype=np.float64)
            rows = torch.from_numpy(records[records >= 0].astype(np.int64))
            self._listener(torch.from_numpy(table), rows, torch.ones(len(rows), 2))
        gradients = np.where(records >= 0, self._entry_gradients[records], np.float32(0))
        # JAX expects the result to have the mapped axes of the weights too.
        mapped_axes = weights.shape[:-2]
        weights_axes = mapped_axes + (1,) * (records.ndim - len(mapped_axes))
        return np.broadcast_to(gradients, np.broadcast_shapes(gradients.shape, weights_axes))
