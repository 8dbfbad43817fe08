"""How the canaries' gradients overlap, and how to take that out of their scores.

To first order, training moves canary i's score by its gradient times the change of the weights.
With K the Gram matrix of the unit gradients, the noise gives those moves the covariance K, and the
other canaries' coins add a multiple of K².
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from fdp_torch.canaries.records.outputs import calibrated

# Overlap is kept within groups of at most so many canaries, which bounds time and memory.
_GROUP = 2_048
_FITS = 8


def groups(count: int) -> list[slice]:
    number = math.ceil(count / _GROUP)
    return [slice(count * at // number, count * (at + 1) // number) for at in range(number)]


def _filter(spectrum: Tensor, parts: Tensor) -> Tensor:
    """The weight of each eigenvector in the scores, from the ``parts`` that they have along each.

    Their variance is fitted as a polynomial of the eigenvalue. Its linear term is the noise, and
    its cubic term the real records. The other two are what members did: through the gradients as
    they were at first, or by being learnt by heart, which leaves all weights equal.
    """
    powers = spectrum.numpy()[:, None] ** np.arange(4)
    squares = (parts.square() / parts.square().median().clamp(min=1e-300)).numpy()
    variance = 1 + powers.sum(axis=1)
    for _ in range(_FITS):
        scaled = powers / variance[:, None]
        sizes = np.linalg.norm(scaled, axis=0) + 1e-300
        terms = nnls(scaled / sizes, squares / variance)[0] / sizes
        variance = powers @ terms + 1e-6
    # Under much noise the members' term is too small to be fitted, but has the same shape.
    signal = np.sqrt(terms[0] + max(terms[2], terms[1]) * powers[:, 2])
    return torch.from_numpy(signal / variance)


@dataclass(frozen=True, eq=False)
class Overlap:
    """The gradients' ``norms`` [canaries], and the eigenvectors of each group's Gram matrix.

    Attributes:
        spectrum: the eigenvalues [canaries], group after group.
        basis: [canaries, largest group] in half precision, with a group's vectors in its columns.
    """

    norms: Tensor
    spectrum: Tensor
    basis: Tensor

    @classmethod
    def of(cls, grams: list[Tensor], norms: Tensor) -> "Overlap":
        basis = torch.zeros(len(norms), max(map(len, grams)), dtype=torch.half, device="cpu")
        spectra = []
        for group, gram in zip(groups(len(norms)), grams, strict=True):
            values, basis[group, : len(gram)] = torch.linalg.eigh(gram)
            spectra.append(values.clamp(min=0))
        return cls(norms, torch.cat(spectra), basis)

    def pull_of_all(self) -> Tensor:
        """How far a step on all canaries of a group would move each one's score [canaries].

        The members are about half of them, so half of this is in the scores whatever the coins are.
        """
        pulls = []
        for group in groups(len(self.norms)):
            basis = self.basis[group, : len(self.norms[group])].double()
            pulls.append(basis @ (self.spectrum[group] * basis.sum(dim=0)))
        return torch.cat(pulls) * self.norms

    def separated(self, scores: Tensor, references: list[Tensor]) -> Tensor:
        """``scores`` [canaries], with what each owes to the others and to ``references`` taken out.

        Nothing here knows the members, so the result is still a function of the model alone.
        """
        # A gradient next to nothing would blow its score's rounding up.
        scale = 1 / self.norms.double().clamp(min=float(self.norms.median()) / 10 + 1e-30)
        moves = calibrated(scores * scale, [scale, *(each * scale for each in references)])
        found = []
        for group in groups(len(scores)):
            basis = self.basis[group, : len(moves[group])].double()
            parts = moves[group] @ basis
            own = basis @ (parts * _filter(self.spectrum[group].double(), parts))
            found.append(own / own.std().clamp(min=1e-300))
        return torch.cat(found)
