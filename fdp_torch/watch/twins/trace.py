"""What one twin run sends back: fingerprints of its values over time, and facts about the run.

This is plain data. A value is known by the name that a report gives it, such as ``net.0.weight``
or "the learning rate of optimizer".

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
Twins on different data must then end alike, so a value that differs has leaked. The *reference
run* is the first twin, on the program's own data. A *probe run* is a later run that tests clipping
on batches of our choosing.
"""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

from fdp_torch.instrument.noise_draws import Place
from fdp_torch.instrument.rng_state import Rng
from fdp_torch.records.column import Rows
from fdp_torch.results.gaps import Gap
from fdp_torch.watch.twins.fingerprints import Fingerprint
from fdp_torch.watch.twins.inputs.recorder import Inputs

Values = dict[str, Fingerprint]

# The names of the training loop's own decisions.
LAST_STEP = "the step at which training stops"
NEXT_OPTIMIZER = "which optimizer steps next"
SKIPPED_BATCHES = "which batches are skipped"
SAVED_CHECKPOINTS = "whether a checkpoint is saved"


class Role(enum.IntEnum):
    """What a value is. Of values that begin to differ together, the lowest is the cause."""

    # The number of private batches that the loop has fetched.
    BATCH_COUNT = enum.auto()
    # A setting of an optimizer or a scheduler, or another decision of the loop.
    SCHEDULE = enum.auto()
    # A parameter of an optimizer that adds no noise.
    PLAIN_PARAMETER = enum.auto()
    # Anything else that a module saves: a buffer, a frozen parameter, a tensor's shape.
    STATE = enum.auto()
    # A parameter of a DP optimizer.
    PRIVATE_PARAMETER = enum.auto()
    # A part of what a function returns.
    RETURNED = enum.auto()
    # A part of what the program saves to a file.
    SAVED = enum.auto()

    @property
    def is_choice(self) -> bool:
        """Whether it takes few values, so that two runs may well agree in it by chance."""
        return self in (Role.BATCH_COUNT, Role.SCHEDULE)


@dataclass(frozen=True)
class Snapshot:
    """The program after an update by any optimizer, or at its end.

    Attributes:
        step: the private step to which the update belongs, from 1.
        changed: the values that are not as they were in the snapshot before.
        rng_states: a checksum of each global generator.
        losses: a checksum of those that were differentiated since the snapshot before.
    """

    step: int
    changed: Values
    rng_states: dict[Rng, int]
    losses: int = 0


@dataclass
class Timeline:
    """The values of a program's modules, optimizers and loop over time.

    Attributes:
        start: all of them, just before the first private batch.
        pretrained: those that an optimizer had already trained by then.
        snapshots: one for each update from the first private one on.
        roles: what each name stands for.
        trainers: for each tensor that a plain optimizer was the last to train, that one's number.
    """

    start: Values = field(default_factory=dict)
    pretrained: frozenset[str] = frozenset()
    snapshots: list[Snapshot] = field(default_factory=list)
    roles: dict[str, Role] = field(default_factory=dict)
    trainers: dict[str, int] = field(default_factory=dict)

    def checksums(self) -> set[int]:
        """Of all that any value has been."""
        tables = [self.start, *(snapshot.changed for snapshot in self.snapshots)]
        return {value.checksum for table in tables for value in table.values()}


class Event(enum.Enum):
    """Something that a training loop does."""

    BATCH = enum.auto()
    BACKWARD = enum.auto()
    UPDATE = enum.auto()


@dataclass
class NoiseSource:
    """A place at which the program draws noise of its own.

    Attributes:
        is_unseeded: whether that noise is another in every run.
        next_event: what the loop did next after the first draw, if anything.
    """

    is_unseeded: bool = False
    next_event: Event | None = None


@dataclass
class PlainOptimizers:
    """What was seen of the optimizers that add no noise. Each is known by its number.

    Attributes:
        lines: for each, the user's line of its first update.
        in_private_loop: those that stepped between two private steps of one pass over a loader.
        sizes: for each whose weights were scrambled, the entries of its largest tensor and of all.
        files_with_weights: written files that hold the very bytes of scrambled weights.
    """

    lines: list[str] = field(default_factory=list)
    in_private_loop: set[int] = field(default_factory=set)
    sizes: list[tuple[int, int]] = field(default_factory=list)
    files_with_weights: list[str] = field(default_factory=list)


class DataSetAddress(NamedTuple):
    """Where the private records are, in terms that hold in another run of the same program.

    Attributes:
        number: which of the data sets that the program makes holds them; None if its making
            cannot be seen.
        rows: which of its records they are. The others may be held out for validation.
    """

    number: int | None
    rows: Rows


@dataclass
class SeenData:
    """The private data, as the run's DP optimizers had it.

    Attributes:
        sizes: the length of each one's data set.
        address: that of the first.
        was_overwritten: whether we wrote other values into the data set when the program made it.
        possible_identifiers: the places of the columns in the first that repeat no value.
    """

    sizes: list[int] = field(default_factory=list)
    address: DataSetAddress | None = None
    was_overwritten: bool = False
    possible_identifiers: frozenset[int] = frozenset()


class ScalarRead(NamedTuple):
    """Tells one ``tensor.item()`` in every run: the ``number``-th at a ``place`` in a ``step``."""

    place: str
    step: int
    number: int


class Setup(NamedTuple):
    """A point at which a model began to train other tensors, or in other train/eval modes.

    Attributes:
        training: the number of its DP optimizer, by the order of their first steps.
        step: that optimizer's step.
    """

    training: int
    step: int


@dataclass(frozen=True, kw_only=True)
class Trace:
    """One twin run.

    Attributes:
        timeline: what is compared of the training.
        returned: what is compared of a function's result.
        unreadable: the parts of that result that could not be read.
        saved: what is compared of the files that it has written.
        save_lines: for each name among those, the user's line that saved it.
        found_files: for a function, the files that it looked for and found, the newest first.
        remade_files: those that were hidden from it, and that it has written itself.
        noise_sources: where it draws noise of its own.
        noise_scales: for each DP optimizer, the standard deviation of the noise that it released.
        plain: the other optimizers.
        data: the private data.
        inputs: the tables that it was made of, and its rows.
        clipped_sums: for each DP optimizer, checksums of its first sums before they were dropped.
        steps: the private steps, of all DP optimizers together.
        setups: where a probe run should look.
        noise_seeds: those that the DP optimizers' generators had at their first steps.
        scalars: the numbers that the program read out of tensors, if this is the reference run.
        unnoised_lines: the user's lines that read other numbers than in the reference run.
        has_used_accelerator: whether it started CUDA, where an index out of range is fatal.
        stopped_early: whether we ended the run.
        gap: why the run shows nothing.
    """

    timeline: Timeline = field(default_factory=Timeline)
    returned: Values = field(default_factory=dict)
    unreadable: list[str] = field(default_factory=list)
    saved: Values = field(default_factory=dict)
    save_lines: dict[str, str] = field(default_factory=dict)
    found_files: list[str] = field(default_factory=list)
    remade_files: list[str] = field(default_factory=list)
    noise_sources: dict[Place, NoiseSource] = field(default_factory=dict)
    noise_scales: list[float] = field(default_factory=list)
    plain: PlainOptimizers = field(default_factory=PlainOptimizers)
    data: SeenData = field(default_factory=SeenData)
    inputs: Inputs = field(default_factory=Inputs)
    clipped_sums: list[list[int]] = field(default_factory=list)
    steps: int = 0
    setups: list[Setup] = field(default_factory=list)
    noise_seeds: frozenset[int] = frozenset()
    scalars: dict[ScalarRead, float] = field(default_factory=dict)
    unnoised_lines: list[str] = field(default_factory=list)
    has_used_accelerator: bool = False
    stopped_early: bool = False
    gap: Gap | None = None
