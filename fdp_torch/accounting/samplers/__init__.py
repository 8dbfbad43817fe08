"""Ways of drawing batches. Each knows its neighbours, its words, and what it hides."""

from fdp_torch.accounting.samplers.base import Sampler
from fdp_torch.accounting.samplers.coins import CyclicPoisson, Poisson, Spaced, TruncatedPoisson
from fdp_torch.accounting.samplers.epochs import FixedBins, NewBins, Shuffled
from fdp_torch.accounting.samplers.fixed_size import WithoutReplacement, WithReplacement
from fdp_torch.accounting.samplers.plain import FixedOrder, FullBatches, Irregular

__all__ = [
    "CyclicPoisson",
    "FixedBins",
    "FixedOrder",
    "FullBatches",
    "Irregular",
    "NewBins",
    "Poisson",
    "Sampler",
    "Shuffled",
    "Spaced",
    "TruncatedPoisson",
    "WithReplacement",
    "WithoutReplacement",
]
