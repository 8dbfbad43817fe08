"""What the paper compares APT with: fixed-batch tests, a naive repeated test and an MMD margin."""

import math
from typing import Literal

import torch
from scipy import stats
from scipy.special import expit, ndtri
from torch import Tensor

from fdp_torch.claims import ApproxDP, Claim
from fdp_torch.claims.envelope import Envelope
from fdp_torch.sequential.apt import choose_threshold
from fdp_torch.sequential.classifiers import Classifier, log_odds, operating_points
from fdp_torch.sequential.method import Audits

_PAIRS_FOR_BANDWIDTH = 20


def fixed_batch_rejects(
    in_scores: Tensor,
    out_scores: Tensor,
    claim: Claim,
    classifier: Classifier,
    *,
    box: Literal["normal", "hoeffding"],
    significance: float = 0.05,
) -> Tensor:
    """Whether one look at each row of scores [rows, n] rejects the claim, [rows].

    Args:
        box: ``normal`` is APT with a single look: the 45° rule, and a one-sided normal limit on
            each error rate. ``hoeffding`` follows the earlier f-DP auditor of the paper's
            appendix: the vertical rule, and two-sided Hoeffding limits. Both count errors on the
            pairs that they were fitted to, as APT does.
    """
    (rows, pairs), device = in_scores.shape, in_scores.device
    envelope, row = Envelope([claim], device), torch.arange(rows, device=device)
    audits = Audits(row, torch.zeros_like(row))
    scorer = classifier.fit(in_scores, out_scores)
    points = operating_points(scorer, in_scores, out_scores)
    rule: Literal["diagonal", "vertical"] = "diagonal" if box == "normal" else "vertical"
    threshold = choose_threshold(points, envelope, audits, rule)
    wrong = log_odds(scorer, out_scores) >= threshold, log_odds(scorer, in_scores) < threshold
    rates = torch.stack(wrong).double().mean(dim=2, keepdim=True)
    if box == "normal":
        deviation = (rates * (1 - rates)).sqrt().clamp(min=0.5 / math.sqrt(pairs))
        limits = rates - ndtri(significance / 2) * deviation / math.sqrt(pairs)
    else:
        limits = rates + math.sqrt(math.log(4 / significance) / (2 * pairs))
    alpha, beta = limits.clamp(max=1)
    return envelope.margin(audits.claim, alpha, beta)[:, 0] > 0


def repeated_t_test(samples: Tensor, *, first_look: int, significance: float = 0.05) -> Tensor:
    """Whether a t-test of mean 0, repeated at every sample, has rejected so far. Both [rows, n]."""
    count = torch.arange(1, samples.shape[1] + 1, device=samples.device)
    mean = samples.cumsum(dim=1) / count
    variance = (samples.square().cumsum(dim=1) - count * mean.square()) / (count - 1)
    critical = stats.t.isf(significance / 2, (count - 1).clamp(min=1).cpu().numpy())
    beyond = count * mean.square() > variance * torch.as_tensor(critical**2, device=samples.device)
    return (beyond & (count >= max(first_look, 2))).cumsum(dim=1) > 0


def mmd_margin(in_scores: Tensor, out_scores: Tensor, claim: ApproxDP) -> Tensor:
    """The MMD of each row [rows, n], less the most that the claim allows, [rows].

    Where it is negative, no number of samples lets an MMD test find the violation. The kernel is
    Gaussian. Its width is the median distance among the first 20 pairs, which are then left out.
    """
    margins = []
    for sides in torch.stack([in_scores, out_scores], dim=1):
        width = torch.pdist(sides[:, :_PAIRS_FOR_BANDWIDTH].reshape(-1, 1)).quantile(0.5)
        inside, outside = sides[:, _PAIRS_FOR_BANDWIDTH:] / width.clamp(min=1e-150)
        square = _affinity(inside, inside) + _affinity(outside, outside)
        margins.append((square - 2 * _affinity(inside, outside)).clamp(min=0).sqrt())
    allowed = math.sqrt(2) * (1 - 2 * (1 - claim.delta) * expit(-claim.epsilon))
    return torch.stack(margins) - allowed


def _affinity(first: Tensor, second: Tensor) -> Tensor:
    """The mean kernel value. Without the diagonal, it is unbiased for one sample with itself."""
    kernel = (first[:, None] - second).square_().mul_(-0.5).clamp_(min=-60).exp_()
    return (kernel.sum() - kernel.trace()) / (len(first) * (len(first) - 1))
