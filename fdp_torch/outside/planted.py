"""Canary records in the user's own data, audited from the trained model.

`plant` makes a `Planted`. It gives the data set to train on, which holds each canary by a fair
coin. The trained model then goes in, and a report comes out on how well it tells the coins apart.
"""

import os
from typing import Any

import torch
from torch import Tensor

from fdp_torch.canaries.records.calling import is_module
from fdp_torch.canaries.records.dataset import with_members
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.moves import directional_derivatives, trainable_weights
from fdp_torch.canaries.records.outputs import calibrated, margins
from fdp_torch.canaries.records.planting import Planting
from fdp_torch.canaries.records.planting_file import read_planted, write_planted
from fdp_torch.canaries.records.sample import RECORDS_READ, Sample
from fdp_torch.canaries.records.visibility import USUAL_CLIPPING_NORM, clipped_share
from fdp_torch.claims.promise import as_claim
from fdp_torch.errors import InputError, require_number, require_path
from fdp_torch.outside.forecast import Forecast
from fdp_torch.outside.trained import judge_model
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import Sees
from fdp_torch.runtime.seeding import forked_generators, seeded_generator
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.stored import checked_settings
from fdp_torch.storage.atomic import make_directory

# The δ at which a forecast asks an accountant that states only an ε.
_DELTA = 1e-5
# Scores that all lie this close to 0 once calibrated differ by rounding alone.
_LEAST_SCORE = 1e-9
# Two models' outputs count as the same within this share of their deviation over the canaries.
_SAME_OUTPUTS = 1e-4


class Planted:
    """Canary records, from `plant` or `load`.

    Attributes:
        task: what the model is trained to do.
        kind: how they were made.
        inputs: [canaries, ...], members and others alike, without padding.
        labels: each one's class, or its own token [canaries]; or else the token or tag on which
            each of the model's outputs is scored [canaries, positions], and -100 for none.
        member: [canaries], whether each is in `dataset`.
    """

    def __init__(self, planting: Planting, dataset: Any = None) -> None:
        self._planting = planting
        self._dataset = dataset
        self.member = planting.member
        records = planting.records
        self.task = records.task
        self.kind = records.kind
        self.inputs = records.inputs
        has_own_token = (self.task, self.kind) == ("causal_lm", "tokens")
        self.labels = records.targets.amax(dim=1) if has_own_token else records.targets

    @property
    def dataset(self) -> Any:
        """The data to train on: the user's records, and then the members."""
        if self._dataset is None:
            raise InputError("these canaries were loaded alone; use Planted.load(path, dataset)")
        return self._dataset

    def forecast(
        self, claim: Any = None, *, max_grad_norm: float = USUAL_CLIPPING_NORM
    ) -> Forecast:
        """What share of μ the audit can show, for a run that keeps ``claim`` or has μ = 1.5.

        Given the planned ``(σ, rate, steps)``, it allows for what sampling hides in final weights.
        """
        visible = self._planting.visible
        norms = self._planting.training_norms
        bound = require_number("max_grad_norm", max_grad_norm, strict=True)
        if visible is not None:
            visible *= clipped_share(norms, bound)
        return Forecast.of(visible, len(self.member), as_claim(claim, _DELTA))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the canaries and their coins, without the data set, to an .npz file."""
        file = require_path("path", path)
        make_directory(file.parent)
        write_planted(file, self._planting)

    @classmethod
    def load(cls, path: str | os.PathLike[str], dataset: Any = None) -> "Planted":
        """Read what `save` wrote. Give the original data set only to train again."""
        planting = read_planted(require_path("path, the first argument,", path))
        if dataset is None:
            return cls(planting)
        with forked_generators():
            sample = Sample(dataset, RECORDS_READ, seeded_generator(planting.seed, "records"))
        layout = Layout.of(sample, planting.records.task)
        return cls(planting, with_members(dataset, layout, planting.records, planting.member))

    def _separated(self, scores: Tensor, references: list[Tensor]) -> Tensor:
        """The scores less what the references predict, and less the canaries' mutual effect."""
        overlap = self._planting.overlap
        if overlap is None:
            return calibrated(scores, references)
        return overlap.separated(scores, references)

    def scores(self, model: Any, *, reference: Any = None) -> Tensor:
        """The scores [canaries] of the model's outputs. Members should score higher."""
        records = self._planting.records
        initial = self._planting.initial_margins
        found = margins(model, records)
        if not calibrated(found, []).abs().max() > _LEAST_SCORE:
            raise InputError(
                "the model gives every canary the same output, so it shows nothing of them; is it "
                "the trained model, and does it give logits and not rounded probabilities?"
            )
        others = {} if initial is None else {"initial": initial}
        if reference is not None:
            others["reference"] = margins(reference, records)
        for name, known in others.items():
            if torch.allclose(found, known, rtol=0, atol=_SAME_OUTPUTS * float(found.std())):
                raise InputError(
                    f"the model's outputs are those of the {name} model, so its weights never "
                    "moved from there; give the model that was trained on planted.dataset"
                )
        return self._separated(found, list(others.values()))

    def _weight_scores(self, model: Any, reference: Any) -> Tensor | str:
        """The scores [canaries] of a module's weights, or why there are none."""
        initial = self._planting.initial_weights
        known = self._planting.initial_margins
        if initial is None and is_module(reference):
            initial = trainable_weights(reference)
        if not initial:
            return "the trainable ones were too many to keep; give the initial model as reference="
        found = directional_derivatives(model, self._planting.records, initial)
        if found is None:
            return "it lacks some that were trainable at first, as after merging an adapter"
        if not found.any():
            return "those that were trainable at first have not moved"
        return self._separated(found, [] if known is None else [known])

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
        """Test a claim on a model that was trained on `dataset`.

        The report's first view is of the model's outputs. If both this and ``plant`` are given a
        module, a second is of its weights, and each has half of the significance.

        Args:
            model: a module, a function from a batch of inputs to logits or probabilities, or those
                outputs for all of `inputs`.
            claim: an (ε, δ) pair, an accountant, or anything else that a Promise takes.
                Without one, the report holds the bounds alone, and is inconclusive.
            reference: a model that never saw the canaries, in any of the same forms. What it
                predicts of the scores is taken out of them.

        The other arguments are those of `audit`.
        """
        settings = checked_settings(claim, method, significance, delta, seed)
        scores: dict[Sees, Tensor] = {"outputs": self.scores(model, reference=reference)}
        notes = []
        if is_module(model) and self._planting.overlap is not None:
            found = self._weight_scores(model, reference)
            if isinstance(found, str):
                notes.append(f"The records were not scored from the model's weights: {found}.")
            else:
                scores["record_weights"] = found
        return judge_model(scores, self.member, claim, settings, notes)
