"""Recording a twin run's `Timeline`: all that its modules and optimizers hold, update by update.

The caller says when to look, and adds the decisions of the training loop.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import math
from collections.abc import Mapping

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.instrument.live_state import LiveState, parameters_of
from fdp_torch.instrument.rng_state import rng_checksums
from fdp_torch.watch.twins.differences import model_of
from fdp_torch.watch.twins.fingerprints import Fingerprint, of_numbers, of_plain
from fdp_torch.watch.twins.trace import SKIPPED_BATCHES, Role, Snapshot, Timeline, Values


class Recorder:
    """Takes fingerprints of a program's live ``state``.

    Args:
        state: what to read.
        left_out: the names of models that are not read, each with the snapshot from which on.

    Attributes:
        timeline: what has been recorded so far.
    """

    def __init__(self, state: LiveState, left_out: Mapping[str, int]) -> None:
        self.timeline = Timeline()
        self._state = state
        self._left_out = left_out
        # For each parameter, the number of its plain optimizer, or None for a DP optimizer.
        self._trainers = WeakIdKeyDictionary()
        self._possible_starts: dict[int, Values] = {}
        self._latest: Values = {}

    def note_parameters(self, optimizer: Optimizer, plain_number: int | None) -> None:
        """Say who trains them; None is a DP optimizer. The last one to train a tensor decides."""
        for parameter in parameters_of(optimizer):
            self._trainers[parameter] = plain_number

    def note_possible_start(self, loader: object) -> None:
        """Call before a pass over a loader. Only the first private step tells which is private."""
        self._possible_starts[id(loader)] = self._read(with_samples=True)

    def start(self, loader: object) -> None:
        """Begin with the values as they were before this loader's pass, or else as they are."""
        timeline = self.timeline
        timeline.start = self._possible_starts.get(id(loader)) or self._read(with_samples=True)
        timeline.pretrained = frozenset(
            name for name, role in timeline.roles.items() if role is Role.PLAIN_PARAMETER
        )
        self._latest = dict(timeline.start)

    def take_snapshot(self, step: int, decisions: Mapping[str, object], losses: int) -> None:
        """Record what has changed since the last snapshot, of the state and the ``decisions``."""
        values: Values = {}
        for name, decision in decisions.items():
            values[name] = of_plain(decision)
            is_count = name == SKIPPED_BATCHES
            self.timeline.roles[name] = Role.BATCH_COUNT if is_count else Role.SCHEDULE
        values |= self._read(with_samples=False)
        changed = {name: value for name, value in values.items() if self._is_new(name, value)}
        self.timeline.snapshots.append(Snapshot(step, changed, rng_checksums(), losses))
        self._latest.update(changed)

    def _is_new(self, name: str, value: Fingerprint) -> bool:
        return name not in self._latest or value.checksum != self._latest[name].checksum

    def _note_role(self, name: str, tensor: Tensor) -> None:
        timeline = self.timeline
        timeline.trainers.pop(name, None)
        if tensor not in self._trainers:
            timeline.roles[name] = Role.STATE
        elif self._trainers[tensor] is None:
            timeline.roles[name] = Role.PRIVATE_PARAMETER
        else:
            timeline.roles[name] = Role.PLAIN_PARAMETER
            timeline.trainers[name] = self._trainers[tensor]

    def _read(self, *, with_samples: bool) -> Values:
        values: Values = {}
        roles = self.timeline.roles
        for name, tensor in self._state.tensors().items():
            if self._left_out.get(model_of(name), math.inf) <= len(self.timeline.snapshots):
                continue
            values[name] = of_numbers(tensor, with_sample=with_samples)
            self._note_role(name, tensor)
            shape = f"the shape of {name}"
            values[shape] = of_plain(tensor.shape)
            roles[shape] = Role.STATE
        for name, setting in self._state.settings().items():
            values[name] = of_plain(setting)
            roles[name] = Role.SCHEDULE
        return values
