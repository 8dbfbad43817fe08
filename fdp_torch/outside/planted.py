"""Canary records in the user's own data, audited from the trained model's outputs."""

import os
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor
from torch.utils.data import Dataset

from fdp_torch.canaries.records.dataset import PlantedDataset
from fdp_torch.canaries.records.making import CanaryRecords, Kind, make_records
from fdp_torch.canaries.records.outputs import calibrated
from fdp_torch.errors import InputError, require_count
from fdp_torch.outside.trained import LEAST_CANARIES, judge_model
from fdp_torch.report.run_report import RunReport
from fdp_torch.sequential.method import Method
from fdp_torch.storage.atomic import make_directory
from fdp_torch.storage.planted import read_planted, write_planted


class Planted:
    """Canary records, from :func:`plant` or :meth:`load`.

    Attributes:
        kind: how they were made.
        inputs: [canaries, ...], members and others alike.
        labels: [canaries]. For token sequences, each one's own token.
        member: [canaries], whether each is in :attr:`dataset`.
    """

    def __init__(
        self, records: CanaryRecords, initial_margins: Tensor | None, dataset: Any
    ) -> None:
        self._records, self._initial_margins = records, initial_margins
        self.kind, self.inputs = records.kind, records.inputs
        self.labels, self.member = records.labels, records.member
        members = self.inputs[self.member], self.labels[self.member]
        self._dataset = None if dataset is None else PlantedDataset(dataset, *members)

    @property
    def dataset(self) -> Dataset:
        """The data to train on: the user's records, and then the members."""
        if self._dataset is None:
            raise InputError("these canaries were loaded alone; use Planted.load(path, dataset)")
        return self._dataset

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the canaries and their coins, without the data set, to an .npz file."""
        make_directory(Path(path).parent)
        columns = {"inputs": self.inputs, "labels": self.labels, "member": self.member}
        write_planted(Path(path), self.kind, columns | {"initial_margins": self._initial_margins})

    @classmethod
    def load(cls, path: str | os.PathLike[str], dataset: Any = None) -> "Planted":
        """Read what :meth:`save` wrote. Give the original data set only to train again."""
        kind, columns = read_planted(Path(path), get_args(Kind))
        records = CanaryRecords(kind, columns["inputs"], columns["labels"], columns["member"])
        return cls(records, columns.get("initial_margins"), dataset)

    def scores(self, model: Any, *, reference: Any = None) -> Tensor:
        """The scores [canaries] that :meth:`audit` tests. Members should score higher."""
        found = self._records.margins(model)
        others = {} if self._initial_margins is None else {"initial": self._initial_margins}
        if reference is not None:
            others["reference"] = self._records.margins(reference)
        for name, margins in others.items():
            if torch.allclose(found, margins, rtol=0, atol=1e-4 * float(found.std())):
                raise InputError(
                    f"the model's outputs are those of the {name} model, so its weights never "
                    "moved from there; give the model that was trained on planted.dataset"
                )
        return calibrated(found, list(others.values()))

    def audit(
        self,
        model: Any,
        *,
        claim: Any = None,
        reference: Any = None,
        method: Method | None = None,
        significance: float = 0.05,
        delta: float = 1e-5,
        seed: int = 0,
    ) -> RunReport:
        """Test a claim on a model that was trained on :attr:`dataset`, from its outputs alone.

        Args:
            model: a module, a function from a batch of inputs to logits or probabilities, or those
                outputs for all of :attr:`inputs`.
            claim: an (ε, δ) pair, an accountant, or anything else that a Promise takes.
                Without one, the report holds the bounds alone, and is inconclusive.
            reference: a model that never saw the canaries, in any of the same forms. What it
                predicts of the scores is taken out of them.

        The other arguments are those of :func:`~fdp_torch.audit`.
        """
        settings = {"method": method, "significance": significance, "delta": delta, "seed": seed}
        scores = self.scores(model, reference=reference)
        return judge_model("outputs", scores, self.member, claim, settings)


def plant(
    dataset: Any,
    *,
    canaries: int = 4_000,
    kind: Kind | None = None,
    model: Any = None,
    classes: int | None = None,
    scale: float | None = None,
    seed: int = 0,
) -> Planted:
    """Make canary records for a data set, and add each to it or not by a fair coin.

    Args:
        dataset: (input, label) records, dicts such as Hugging Face's, or sequences of tokens.
            It is not changed.
        kind: "orthogonal", "random", "optimised", "mislabelled" or "tokens". By default, the
            strongest that fits.
        model: the model before training. Its outputs calibrate the scores, which makes the audit
            markedly stronger, and optimised canaries are tuned against it.
        classes: the number of classes, or the size of a language model's vocabulary. By default
            it is read from a sample of the records.
        scale: the root mean square of a made-up input. By default that of the sample, rounded up
            to a power of 2.
    """
    count = require_count("canaries", canaries, LEAST_CANARIES)
    records = make_records(
        dataset, count, kind=kind, model=model, classes=classes, scale=scale, seed=seed
    )
    return Planted(records, None if model is None else records.margins(model), dataset)
