"""The direct checks, each of which looks for one cause of a leak. `base` says what a check is.

To add one, write its file and put it into `CHECKS`.
"""

from fdp_torch.monitor.checks.accounting import AccountedSteps, StatedEpsilon
from fdp_torch.monitor.checks.applied import AppliedGradient
from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.checks.broadcast_noise import BroadcastNoise
from fdp_torch.monitor.checks.carry import CarriedRecords, CarriedRows
from fdp_torch.monitor.checks.clipping import KeptNorm, RowsOfRecords, SumLength, WanderingNorm
from fdp_torch.monitor.checks.loss_scaling import LossScaling
from fdp_torch.monitor.checks.model import ForwardPass, OutsideState
from fdp_torch.monitor.checks.moves import RecordMoves
from fdp_torch.monitor.checks.neighbours import NeighbouringBatches
from fdp_torch.monitor.checks.noise import NoiseMoments
from fdp_torch.monitor.checks.noise_shape import NoiseShape
from fdp_torch.monitor.checks.oversized_rows import OversizedRows
from fdp_torch.monitor.checks.pieces import RowsInPieces, SumOfPieces
from fdp_torch.monitor.checks.record_rates import RecordRates
from fdp_torch.monitor.checks.repeated_records import RepeatedRecords, Replicas
from fdp_torch.monitor.checks.replay import ReplayedBatches
from fdp_torch.monitor.checks.reuse import NoiseReuse
from fdp_torch.monitor.checks.rounded_sum import RoundedSum
from fdp_torch.monitor.checks.ruined_steps import RuinedSteps
from fdp_torch.monitor.checks.sampling import BatchSizes, ProcessesAlike
from fdp_torch.monitor.checks.skipped_steps import SkippedSteps
from fdp_torch.monitor.checks.stale_rows import StaleRows
from fdp_torch.monitor.checks.touched_entries import TouchedEntries
from fdp_torch.monitor.checks.unnoised_entries import UnnoisedEntries
from fdp_torch.monitor.checks.update import WeightChange

# Where one fault trips several checks, the one that names the narrowest cause comes first.
CHECKS: tuple[type[Check], ...] = (
    KeptNorm,
    OversizedRows,
    NeighbouringBatches,
    RoundedSum,
    SumOfPieces,
    RowsInPieces,
    CarriedRows,
    CarriedRecords,
    StaleRows,
    RowsOfRecords,
    SumLength,
    WanderingNorm,
    BroadcastNoise,
    NoiseReuse,
    UnnoisedEntries,
    NoiseMoments,
    NoiseShape,
    AppliedGradient,
    TouchedEntries,
    WeightChange,
    ForwardPass,
    OutsideState,
    RuinedSteps,
    LossScaling,
    SkippedSteps,
    AccountedSteps,
    Replicas,
    RepeatedRecords,
    BatchSizes,
    ReplayedBatches,
    RecordRates,
    ProcessesAlike,
    StatedEpsilon,
    RecordMoves,
)
