"""The hooks that follow a twin run's data from its readers into its first private step.

The tables that the program reads come in, and go out changed if the run asks for that. What the
training then gets is kept as `Inputs`: its rows, its first batch and its class weights.
"""

import os
import time
from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from fdp_torch.instrument.data_sets import redirect_fetches
from fdp_torch.instrument.patches import Around, Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.readers import Read, Readers
from fdp_torch.results.findings import summarise
from fdp_torch.runtime.user_line import line_of_call
from fdp_torch.watch.twins.columns import Data
from fdp_torch.watch.twins.fingerprints import Fingerprint, of_numbers
from fdp_torch.watch.twins.inputs.record_change import RecordChange
from fdp_torch.watch.twins.inputs.rows import RowPrints, row_prints
from fdp_torch.watch.twins.inputs.tables import Address, Table, described, map_tables, records_in
from fdp_torch.watch.twins.inputs.variables import Variables, VariableTracer

# For all data sets of a run together.
_SECONDS_FOR_ROWS = 2.0
# The losses that take a weight for each class: its keyword, and its place among the arguments.
_CLASS_WEIGHTS = {
    "cross_entropy": ("weight", 2),
    "nll_loss": ("weight", 2),
    "binary_cross_entropy_with_logits": ("pos_weight", 6),
}
# A file's time comes from a coarser clock than ours.
_CLOCK_TICK = 0.02


@dataclass
class Inputs:
    """What has gone into a run's training.

    Attributes:
        paths: all files that a reader has read.
        tables: the tables in them, in the order of reading; none if the run changes records.
        rows: those of each DP optimizer's data set.
        first_batch: the rows of the first data set that were fetched for the first step; None if
            any others were fetched too.
        class_weights: those of the losses before that step, by a name that gives their line.
        variables: those of the user's lines before that step, if they were traced.
        error: why a table or a data set could not be read or changed.
    """

    paths: set[str] = field(default_factory=set)
    tables: dict[Address, Table] = field(default_factory=dict)
    rows: list[RowPrints] = field(default_factory=list)
    first_batch: list[int] | None = None
    class_weights: dict[str, Fingerprint] = field(default_factory=dict)
    variables: Variables = field(default_factory=dict)
    error: str = ""


class InputRecorder:
    """In force until ``patches`` are undone. No error of its own reaches the program.

    Args:
        patches: those of the run.
        readers: the program's. With None, nothing is recorded or changed.
        change: what to do to the records.
        is_function: a function's data is what it is handed, and not what it reads.
        is_compared: False if nobody will look at this run's tables and rows, which saves time.
        on_table: is called whenever the program gets a table.
    """

    def __init__(
        self,
        patches: Patches,
        readers: Readers | None,
        change: RecordChange | None,
        *,
        is_function: bool,
        is_compared: bool,
        on_table: Callable[[], None],
    ) -> None:
        self.seen = Inputs()
        self._change = change
        self._is_function = is_function
        self._is_compared = is_compared
        self._on_table = on_table
        self._began_at = time.time() - _CLOCK_TICK
        self._has_table = False
        self._has_stepped = False
        self._seconds_left = _SECONDS_FOR_ROWS
        self._fetches: list[tuple[Sized, Any]] = []
        self._first_data_set: Sized | None = None
        self._tracer: VariableTracer | None = None
        if readers is not None:
            patches.set(readers, "listener", self._on_read)
        redirect_fetches(patches, self._note_fetch)
        for name, (keyword, place) in _CLASS_WEIGHTS.items():
            patches.wrap(functional, name, self._around_loss(keyword, place))

    def trace_variables(self, patches: Patches) -> None:
        """From now until the first private step."""
        self._tracer = VariableTracer(patches, self.seen.variables)

    def note_pass(self) -> None:
        """Call before a pass over a loader. An earlier one gave no batch to the first step."""
        self._fetches.clear()

    def note_private(self, dataset: Sized, device: torch.device) -> None:
        """Say that a DP optimizer begins to train on these records."""
        if not self._has_table or self.seen.error:
            return
        if not self.seen.rows:
            self._first_data_set = dataset
        elif dataset is self._first_data_set:
            self.seen.rows.append(self.seen.rows[0])
            return
        began_at = time.monotonic()
        try:
            self.seen.rows.append(row_prints(dataset, device, self._seconds_left))
        except Exception as error:
            self.seen.error = f"the training records could not be read ({summarise(error)})"
        self._seconds_left -= time.monotonic() - began_at

    def note_step(self) -> None:
        """Call after each private step."""
        if self._has_stepped:
            return
        self._has_stepped = True
        if self._tracer is not None:
            self._tracer.stop()
        batches = [np.ravel(indices) for _, indices in self._fetches]
        is_own = all(dataset is self._first_data_set for dataset, _ in self._fetches)
        if batches and is_own and all(batch.dtype.kind in "iu" for batch in batches):
            self.seen.first_batch = np.concatenate(batches).tolist()
        self._fetches.clear()

    def _note_fetch(self, dataset: Sized, indices: object) -> None:
        if self._has_table and not (self._has_stepped or in_sandbox()):
            self._fetches.append((dataset, indices))

    def _around_loss(self, keyword: str, place: int) -> Around:
        def around(original: Callable[..., object], *args: object, **kwargs: object) -> object:
            weights = args[place] if len(args) > place else kwargs.get(keyword)
            if self._has_table and not self._has_stepped and type(weights) is torch.Tensor:
                name = f"the class weights at {line_of_call()}"
                self.seen.class_weights[name] = of_numbers(weights, with_sample=True)
            return original(*args, **kwargs)

        return around

    def _on_read(self, read: Read, result: Data) -> Data:
        if self._is_function and read.path:
            return result
        self.seen.paths.add(read.path)
        if isinstance(result, np.lib.npyio.NpzFile):
            return self._read_lazily(read, result)
        if read.is_transposed and isinstance(result, np.ndarray):
            return self._passed_on(read, result.T).T
        return self._passed_on(read, result)

    def _read_lazily(self, read: Read, archive: Any) -> Data:
        """An ``.npz`` file reads each array when it is asked for."""
        pass_on = self._passed_on

        class Archive(np.lib.npyio.NpzFile):
            def __getitem__(self, key: str) -> Any:
                return pass_on(read, super().__getitem__(key), f"[{key}]")

        archive.__class__ = Archive
        return archive

    def _passed_on(self, read: Read, result: Data, part: str = "") -> Data:
        def visit(table: Data, part: str) -> Data:
            address = Address(read.path, part, records_in(table))
            self._on_table()
            if not self._is_compared:
                return table
            self._has_table = True
            if self._change is not None:
                return self._change.applied_to(table) if address in self._change.tables else table
            if address not in self.seen.tables:
                is_fresh = bool(read.path) and os.path.getmtime(read.path) >= self._began_at
                self.seen.tables[address] = described(table, address, is_fresh=is_fresh)
            return table

        try:
            return map_tables(result, visit, part)
        except Exception as error:
            # A file that we cannot describe is no table to us, and may well be no data.
            if self._change is not None and any(
                read.path == each.path for each in self._change.tables
            ):
                self.seen.error = f"the records could not be changed ({summarise(error)})"
            return result
