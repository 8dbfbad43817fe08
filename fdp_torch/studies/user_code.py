"""A user's function as a mechanism."""

import functools
import hashlib
import inspect
import pickle
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.runtime.seeding import derive_seed, forked_generators
from fdp_torch.runtime.user_line import line_of_error
from fdp_torch.sequential.black_box import call_repeatedly
from fdp_torch.studies.recorded import as_recorded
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


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


class UserFunction(Mechanism):
    """Calls ``function(data, **parameters)`` once for each output, for trials that still run.

    The global generators of Python, NumPy and PyTorch are seeded for each trial. A function with
    a parameter ``rng`` is also given a seeded NumPy generator.
    """

    name = "function"

    def __init__(
        self,
        function: Callable[..., Any],
        in_data: Any,
        out_data: Any,
        *,
        target: str,
        parameters: dict[str, Any] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"mechanism.target={target} is not a function")
        self._parameters = parameters or {}
        if "rng" in self._parameters:
            raise InputError("mechanism.rng cannot be set, since the study seeds it for each trial")
        signature = _signature(function)
        self._takes_rng = signature is not None and "rng" in signature.parameters
        own_rng = {"rng": None} if self._takes_rng else {}
        try:
            if signature is not None:
                signature.bind(in_data, **own_rng, **self._parameters)
        except TypeError as error:
            raise InputError(
                f"mechanism.target={target} must take the data, and beside it only rng and the "
                f"parameters that you give: {error}"
            ) from None
        self._function = function
        self._data = in_data, out_data
        self._target = target

    def _outputs(self, data: Any, times: int, seed: int) -> Tensor:
        _seed_global_generators(seed)
        options = dict(self._parameters)
        if self._takes_rng:
            options["rng"] = np.random.default_rng(seed)

        def call(frozen: bytes) -> Any:
            try:
                # Each call gets a copy, which it may change. This is the fastest way to one.
                return self._function(pickle.loads(frozen), **options)
            except Exception as error:
                line = line_of_error(error)
                place = f" in {line.file}, line {line.number}" if line else ""
                raise InputError(
                    f"mechanism.target={self._target} raised {error!r}{place}"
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
        settings = {
            "name": self.name,
            "target": self._target,
            "in_data": as_recorded("in_data", self._data[0]),
            "out_data": as_recorded("out_data", self._data[1]),
            "digest": source_digest(self._function),
        }
        if self._parameters:
            settings["parameters"] = as_recorded("parameters", self._parameters)
        return settings
