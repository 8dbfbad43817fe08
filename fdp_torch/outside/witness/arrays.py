"""The witness for trainers that know no torch: its weights as an array, and its gradients."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.errors import InputError


class WitnessArrays:
    """What ``model.as_arrays()`` returns. Its functions take NumPy's arrays or JAX's.

    A record is a whole number, and -1 is padding, which has no gradient. Each call shows the
    witness a step's weights and records, also under ``jax.jit`` and ``jax.vmap``.

    Attributes:
        weights: the weights [rows, 6] to start from.
        records: the data set [records].
    """

    def __init__(self, model: Any, records: NDArray[np.int32], steepness: NDArray[Any]) -> None:
        self._model, self.records = model, records
        self.weights = model.table.weight.detach().cpu().float().numpy().copy()
        # Cross-entropy's slope at the witness's logits is one half.
        self._slopes = (-steepness / 2 / self.weights.shape[1] ** 0.5).astype(np.float32)

    def gradients(self, weights: Any, records: Any) -> Any:
        """Each record's gradient [records, rows, 6]. For one record, it is [rows, 6]."""
        library, slopes = self._slopes_of(weights, records)
        rows = library.arange(len(self.weights)) == library.asarray(records)[..., None]
        return (slopes[..., None] * rows)[..., None] * library.ones(
            self.weights.shape[1], "float32"
        )

    def loss(self, weights: Any, records: Any) -> Any:
        """The sum of the records' losses, for ``jax.grad``."""
        library, slopes = self._slopes_of(weights, records)
        return (slopes * weights[library.asarray(records)].sum(axis=-1)).sum()

    def finish(self, weights: Any) -> None:
        """Hand over the trained weights."""
        self._require_shape(np.shape(weights))
        with torch.no_grad():
            self._model.table.weight.copy_(torch.from_numpy(np.array(weights, dtype=np.float32)))

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if tuple(shape) != self.weights.shape:
            raise InputError(
                f"the witness's weights have the shape {self.weights.shape}, not {shape}"
            )

    def _slopes_of(self, weights: Any, records: Any) -> tuple[Any, Any]:
        self._require_shape(weights.shape)
        if not any(type(x).__module__.startswith("jax") for x in (weights, records)):
            return np, self._hear(weights, np.asarray(records, dtype=np.int64))
        import jax

        records = jax.numpy.asarray(records, dtype="int32")
        result = jax.ShapeDtypeStruct(records.shape, "float32")
        arguments = jax.lax.stop_gradient(weights), records
        return jax.numpy, jax.pure_callback(
            self._hear, result, *arguments, vmap_method="expand_dims"
        )

    def _hear(self, weights: Any, records: Any) -> NDArray[np.float32]:
        """The records' slopes. Under vmap, both arrays may have further axes in front."""
        weights, records = np.asarray(weights), np.asarray(records)
        if np.any(records >= len(self.weights)):
            raise InputError("a record must be one of the witness's records, or -1 for padding")
        if (listener := self._model.listener) is not None:
            table = np.array(weights.reshape(-1, *self.weights.shape)[0], dtype=np.float64)
            rows = torch.from_numpy(records[records >= 0].astype(np.int64))
            listener(torch.from_numpy(table), rows, torch.ones(len(rows), 2))
        slopes = np.where(records >= 0, self._slopes[records], np.float32(0))
        axes = weights.shape[:-2] + (1,) * (records.ndim - weights.ndim + 2)
        return np.broadcast_to(slopes, np.broadcast_shapes(slopes.shape, axes))
