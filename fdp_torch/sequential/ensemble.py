"""The betting test's classifier: several models, weighted by how well each has predicted."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from fdp_torch.sequential import parametric as models
from fdp_torch.sequential.bets import BINS, count_bins, to_bins
from fdp_torch.sequential.classifiers import Classifier, Scorer, fit_scorer, for_rows, log_odds
from fdp_torch.sequential.kde import KdeClassifier, KdeFit
from fdp_torch.sequential.own_classifier import fresh_copy
from fdp_torch.sequential.rows import SortedScores, in_pieces, summary
from fdp_torch.sequential.units import Unit

# Until then a free-form classifier mostly learns noise.
_PAIRS_FOR_CLASSIFIER = 24


class Ensemble:
    """Averages log-odds with Bayesian weights, from each model's log loss on unseen pairs.

    Mixing here and not among bettors costs no wealth, and a poor model only loses its weight.
    """

    def __init__(
        self,
        classifier: Classifier,
        *,
        parametric: bool,
        summarises: bool,
        rows: int,
        device: torch.device,
    ) -> None:
        """If it ``summarises``, the models are judged on a summary of the scores, and not all."""
        self._classifier = fresh_copy(classifier)
        self._parametric = parametric
        self._summarises = summarises
        # The classifier's weight comes last.
        weights = (*models.PRIOR, 1.0) if parametric else (1.0,)
        prior = torch.tensor(weights, dtype=torch.float64, device=device)
        self._log_weight = prior.log().repeat(rows, 1)
        self._fitted = prior.new_empty(rows, 0)
        # The unit in which the parametric models were fitted.
        self._unit = Unit(prior.new_zeros(rows, 1), prior.new_ones(rows, 1))
        self._scorer: Scorer | None = None
        self._sorted = SortedScores()

    def copy(self) -> "Ensemble":
        """One whose refits leave this one as it is, if the classifier is built in."""
        other = copy.copy(self)
        other._log_weight = self._log_weight.clone()
        other._sorted = copy.copy(self._sorted)
        return other

    def refit(self, in_scores: Tensor, out_scores: Tensor) -> Tensor:
        """Fit to all scores so far, and count them [rows, side, BINS] by their new log-odds."""
        pairs = in_scores.shape[1]
        fresh = self._sorted.fresh(in_scores, out_scores)
        if self._parametric and pairs > fresh.shape[2]:
            self._judge_models(fresh)
        ordered = self._sorted.add(fresh)
        sides, sizes = self._summary(ordered)
        if self._parametric:
            self._unit = Unit.between(sides[:, :, :1].amin(dim=1), sides[:, :, -1:].amax(dim=1))
            converted = self._unit.convert(sides.flatten(1)).view(sides.shape)
            self._fitted = models.fit(converted, sizes)
        if not self._parametric or pairs >= _PAIRS_FOR_CLASSIFIER:
            if type(self._classifier) is KdeClassifier:
                self._scorer = self._classifier.fit_sorted(ordered)
            else:
                self._scorer = fit_scorer(self._classifier, in_scores, out_scores)
        # No sample of this size can support longer odds.
        self._limit = math.log(2 * pairs)
        used = self._log_weight.shape[1] - (self._scorer is None)
        self._weight = torch.zeros_like(self._log_weight)
        self._weight[:, :used] = self._log_weight[:, :used].softmax(dim=1)

        def counted(mixed: Tensor, *_: Tensor) -> Tensor:
            return count_bins(to_bins(mixed).view(2 * len(mixed), -1), sizes).view(-1, 2, BINS)

        return self._map(counted, *sides.unbind(dim=1))

    def _summary(self, ordered: Tensor) -> tuple[Tensor, Tensor]:
        return (
            summary(ordered) if self._summarises else (ordered, ordered.new_ones(ordered.shape[2]))
        )

    def _judge_models(self, fresh: Tensor) -> None:
        """Charge each model its log loss on sorted scores [rows, side, n] that it has not seen."""
        sides, sizes = self._summary(fresh)

        def losses(_: Tensor, classified: Tensor, modelled: Tensor) -> Tensor:
            odds = torch.cat([modelled, classified[:, None]], dim=1)
            inside, outside = odds.split(len(sizes), dim=2)
            return -(inside.sigmoid().mul_(outside.neg().sigmoid_()).log_() @ sizes)

        loss = self._map(losses, *sides.unbind(dim=1)).nan_to_num_(0.0)
        if self._scorer is None:
            # A classifier that joins late starts level with the average model.
            loss[:, -1] = (loss * self._weight).sum(dim=1)
        self._log_weight -= loss

    def _map(self, work: Callable[[Tensor, Tensor, Tensor], Tensor], *sides: Tensor) -> Tensor:
        """``work(mixed, classified, modelled)`` on the log-odds of ``sides``, laid end to end.

        They are [rows, m], but [rows, models, m] from the parametric models.
        """

        def piece(
            classified: Tensor, values: Tensor, fitted: Tensor, weight: Tensor, *unit: Tensor
        ) -> Tensor:
            classified.clamp_(-self._limit, self._limit)
            if not self._parametric:
                return work(classified, classified, classified[:, None][:, :0])
            modelled = models.log_odds(fitted, Unit(*unit).convert(values))
            modelled.clamp_(-self._limit, self._limit)
            mixed = torch.bmm(weight[:, None, :-1], modelled)[:, 0]
            mixed.addcmul_(classified, weight[:, -1:]).nan_to_num_(0.0)
            return work(mixed, classified, modelled)

        values = torch.cat(sides, dim=1)
        per_row = values, self._fitted, self._weight, *self._unit
        if isinstance(self._scorer, KdeFit):
            return self._scorer.map(piece, values, *per_row)
        # A classifier has no weight until it joins.
        scorer = torch.zeros_like if self._scorer is None else self._scorer
        return in_pieces(piece, torch.cat([log_odds(scorer, side) for side in sides], 1), *per_row)

    def bins(self, in_scores: Tensor, out_scores: Tensor) -> Tensor:
        """The bins [rows, side, m] of the log-odds of scores [rows, m]."""
        joined = self._map(lambda mixed, *_: to_bins(mixed), in_scores, out_scores)
        return joined.view(len(joined), 2, -1)

    def keep(self, rows: Tensor, of_rows: int) -> None:
        self._log_weight = self._log_weight[rows]
        self._weight = self._weight[rows]
        self._fitted = self._fitted[rows]
        self._unit = Unit(self._unit.origin[rows], self._unit.scale[rows])
        self._sorted.keep(rows)
        if self._scorer is not None:
            self._scorer = for_rows(self._scorer, rows, of_rows)
