"""A user's function as a mechanism."""

import functools
import hashlib
import inspect
import pickle
import random
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.runtime.seeding import derive_seed, forked_generators
from fdp_torch.sequential.black_box import call_repeatedly
from fdp_torch.studies.sampling import Mechanism, Pairs, Stream


def source_digest(code: Any) -> str | None:
    """A digest of the file that defines ``code``, so that an edit outdates finished shards."""
    while isinstance(code, functools.partial):
        code = code.func
    try:
        path = inspect.getfile(inspect.unwrap(code) if inspect.isroutine(code) else type(code))
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()[:12]
    except (TypeError, OSError):
        return None


def _seed_global_generators(seed: int) -> None:
    random.seed(seed)
    # Each gets a seed of its own, since all three run the same algorithm.
    np.random.seed(divmod(derive_seed(seed, "numpy"), 2**32))
    torch.default_generator.manual_seed(derive_seed(seed, "torch"))
    if torch.cuda.is_available():
        torch.cuda.manual_seed_all(derive_seed(seed, "cuda"))


def _parameters(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


class UserFunction(Mechanism):
    """Calls ``function(data)`` once for each output, and only for trials that still run.

    The global generators of Python, NumPy and PyTorch are seeded for each trial. A function with
    a parameter ``rng`` is also given a seeded NumPy generator.
    """

    name = "function"

    def __init__(
        self, function: Callable[..., Any], in_data: Any, out_data: Any, *, target: str
    ) -> None:
        if not callable(function):
            raise InputError(f"mechanism.target={target} is not a function")
        signature = _parameters(function)
        self._takes_rng = signature is not None and "rng" in signature.parameters
        try:
            if signature is not None:
                signature.bind(in_data, **({"rng": None} if self._takes_rng else {}))
        except TypeError as error:
            raise InputError(
                f"mechanism.target={target} must take the data, and at most rng beside it: {error}"
            ) from None
        self._function, self._data, self._target = function, (in_data, out_data), target

    def _outputs(self, data: Any, times: int, seed: int) -> Tensor:
        _seed_global_generators(seed)
        options = {"rng": np.random.default_rng(seed)} if self._takes_rng else {}

        def call(frozen: bytes) -> Any:
            try:
                # Each call gets a copy, which it may change. This is the fastest way to one.
                return self._function(pickle.loads(frozen), **options)
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                raise InputError(
                    f"mechanism.target={self._target} raised {error!r} in {place.filename}, "
                    f"line {place.lineno}"
                ) from error

        return call_repeatedly(call, pickle.dumps(data), times)

    def stream(self, trials: range, pairs: int, seed: int, device: torch.device) -> Stream:
        def draw(rows: Tensor, segment: range) -> Pairs:
            times = min(segment.stop, pairs) - segment.start
            outputs = torch.empty(2, len(rows), times, dtype=torch.float64, device=device)
            with forked_generators(
                torch.device("cuda", n) for n in range(torch.cuda.device_count())
            ):
                for place, row in enumerate(rows.tolist()):
                    for side, data in enumerate(self._data):
                        key = derive_seed(seed, "function", trials[row], side, segment.start)
                        outputs[side, place] = self._outputs(data, times, key)
            return outputs[0], outputs[1]

        return draw

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "target": self._target,
            "in_data": self._data[0],
            "out_data": self._data[1],
            "digest": source_digest(self._function),
        }
