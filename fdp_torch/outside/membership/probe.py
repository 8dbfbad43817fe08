"""A linear probe: ridge regression from the records' features to their classes.

It costs next to nothing, and tells easy records from hard ones. So it stands in for reference
models where there are none, and shows whether the two sides are labelled alike.
"""

import numpy as np
from scipy import sparse
from scipy.special import log_softmax

from fdp_torch.bounds.thresholds import Floats
from fdp_torch.outside.membership.features import Features, standardised
from fdp_torch.outside.membership.references import Indices

# These two change the attack's strength, and not its level.
# The penalty on the weights, for each feature.
_RIDGE = 4.0
# Turns a prediction of 0 to 1 into a logit.
_SHARPNESS = 8.0
_RECORDS_AT_ONCE = 8192


class Probe:
    """For the ``features`` [records, features] and ``labels`` [records] of a pool."""

    def __init__(self, features: Features, labels: Indices) -> None:
        self._design = np.c_[standardised(features), np.ones(len(features), np.float32)]
        self._labels = np.unique(labels, return_inverse=True)[1]

    def held_out(self, trained_on: Indices) -> Floats:
        """Each record's log-probability [records], by a probe that has not seen it.

        A record in ``trained_on`` gets that of the probe which is fitted to all the rest of them.
        """
        design = self._design[trained_on]
        width = design.shape[1]
        inverse = np.linalg.inv(design.T @ design + _RIDGE * width * np.eye(width))
        classes = sparse.identity(self._labels.max() + 1, np.float32, "csr")
        one_hot = classes[self._labels[trained_on]]
        weights = inverse @ (one_hot.T @ design).T
        is_seen = np.isin(np.arange(len(self._labels)), trained_on)

        found = []
        for start in range(0, len(self._labels), _RECORDS_AT_ONCE):
            some = slice(start, start + _RECORDS_AT_ONCE)
            rows = self._design[some]
            own_class = np.arange(len(rows)), self._labels[some]
            # The weight of a record's own label in its prediction, which is taken out again.
            leverage = ((rows @ inverse) * rows).sum(axis=1) * is_seen[some]
            predicted = rows @ weights
            predicted[own_class] -= leverage
            predicted /= 1 - leverage[:, None]
            found.append(log_softmax(_SHARPNESS * predicted, axis=1)[own_class])
        return np.concatenate(found)
