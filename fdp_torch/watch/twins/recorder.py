"""Recording a twin run's `Timeline`: all that its modules and optimizers hold, update by update.

The caller says when to look, and adds the decisions of the training loop.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

from collections.abc import Mapping

from torch.optim import Optimizer

from fdp_torch.instrument.live_state import LiveState, parameters_of
from fdp_torch.instrument.rng_state import rng_checksums
from fdp_torch.watch.twins.fingerprints import Fingerprint, of_numbers, of_plain
from fdp_torch.watch.twins.trace import SKIPPED_BATCHES, Role, Snapshot, Timeline, Values


class Recorder:
    """Takes fingerprints of a program's live ``state``.

    Attributes:
        timeline: what has been recorded so far.
    """

    def __init__(self, state: LiveState) -> None:
        self.timeline = Timeline()
        self._state = state
        self._parameter_roles: dict[int, Role] = {}
        self._possible_starts: dict[int, Values] = {}
        self._latest: Values = {}

    def note_parameters(self, optimizer: Optimizer, role: Role) -> None:
        """Say what the parameters of an optimizer are. The last one to train a tensor decides."""
        for parameter in parameters_of(optimizer):
            self._parameter_roles[id(parameter)] = role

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
        self._latest = timeline.start

    def take_snapshot(self, step: int, decisions: Mapping[str, object]) -> None:
        """Record what has changed since the last snapshot, of the state and the ``decisions``."""
        values: Values = {}
        for name, decision in decisions.items():
            values[name] = of_plain(decision)
            is_count = name == SKIPPED_BATCHES
            self.timeline.roles[name] = Role.BATCH_COUNT if is_count else Role.SCHEDULE
        values |= self._read(with_samples=False)
        changed = {name: value for name, value in values.items() if self._is_new(name, value)}
        self.timeline.snapshots.append(Snapshot(step, changed, rng_checksums()))
        self._latest = values

    def _is_new(self, name: str, value: Fingerprint) -> bool:
        return name not in self._latest or value.checksum != self._latest[name].checksum

    def _read(self, *, with_samples: bool) -> Values:
        values: Values = {}
        roles = self.timeline.roles
        for name, tensor in self._state.tensors().items():
            values[name] = of_numbers(tensor, with_sample=with_samples)
            roles[name] = self._parameter_roles.get(id(tensor), Role.STATE)
            shape = f"the shape of {name}"
            values[shape] = of_plain(tensor.shape)
            roles[shape] = Role.STATE
        for name, setting in self._state.settings().items():
            values[name] = of_plain(setting)
            roles[name] = Role.SCHEDULE
        return values
