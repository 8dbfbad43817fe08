"""Canary records in the user's own data, audited from the trained model.

`plant` makes a `Planted`. It gives the data set to train on, which holds each canary by a fair
coin. The trained model then goes in, and a report comes out on how well it tells the coins apart.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from fdp_torch.canaries.records.calling import Model, ModelOrOutputs
from fdp_torch.canaries.records.canary_records import Kind
from fdp_torch.canaries.records.dataset import CanaryData
from fdp_torch.canaries.records.existing import read_again
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.planting import Planting
from fdp_torch.canaries.records.planting_file import read_planted, write_planted
from fdp_torch.canaries.records.sample import RECORDS_READ, Indexed, Sample, is_indexed
from fdp_torch.canaries.records.tasks import Task
from fdp_torch.canaries.records.visibility import USUAL_CLIPPING_NORM, clipped_share
from fdp_torch.claims.promise import as_claim
from fdp_torch.errors import InputError, require_count, require_number, require_path
from fdp_torch.outside.canary_attacks import Reference, notes_on, output_scores, weight_scores
from fdp_torch.outside.canary_scores import AskedScore
from fdp_torch.outside.forecast import Forecast
from fdp_torch.outside.membership.references import Keep
from fdp_torch.outside.trained import judge_model
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import Sees
from fdp_torch.runtime.seeding import forked_generators, seeded_generator
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.notes import Note
from fdp_torch.sequential.stored import checked_settings
from fdp_torch.storage.atomic import make_directory

# The δ at which a forecast asks an accountant that states only an ε.
_DELTA = 1e-5


class Planted:
    """Canary records, from `plant` or `load`. Its attributes cannot be assigned."""

    def __init__(
        self, planting: Planting, data: CanaryData | None = None, dataset: Any = None
    ) -> None:
        self._planting = planting
        self._data = data
        self._dataset = dataset

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"planted.{name} cannot be assigned, since neither the data set nor the audit "
                "would follow; for your own canaries, call fdp.plant(dataset, canaries=my_records)"
            )
        super().__setattr__(name, value)

    @property
    def task(self) -> Task:
        """What the model is trained to do."""
        return self._planting.records.task

    @property
    def kind(self) -> Kind:
        """How the canaries were made; "own" if the user gave them."""
        return self._planting.records.kind

    @property
    def member(self) -> Tensor:
        """[canaries], whether each is in `dataset`."""
        return self._planting.member

    @property
    def inputs(self) -> Tensor:
        """[canaries, ...], members and others alike. Texts of several lengths end in zeros."""
        return self._planting.records.inputs

    @property
    def labels(self) -> Tensor:
        """Each canary's class, or its own token [canaries].

        Or else the token or tag on which each of the model's outputs is scored
        [canaries, positions], and -100 for none.
        """
        targets = self._planting.records.targets
        has_own_token = self.task == "causal_lm" and self.kind == "tokens"
        return targets.amax(dim=1) if has_own_token else targets

    @property
    def indices(self) -> Tensor | None:
        """Where held-out or mislabelled canaries are in the original data set [canaries]."""
        origin = self._planting.origin
        return None if origin is None or self.kind == "own" else origin.indices

    @property
    def dataset(self) -> Any:
        """The data to train on: the user's records, with the canaries that are members."""
        if self._dataset is None:
            raise InputError("these canaries were loaded alone; use Planted.load(path, dataset)")
        return self._dataset

    def forecast(
        self, claim: object = None, *, max_grad_norm: float = USUAL_CLIPPING_NORM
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
        """Write the coins and any made-up canaries to an .npz file.

        No other record goes into it. Real ones are stored by their indices, and your own canaries
        are not stored, so keep those yourself. If ``plant`` had a model, the file holds each
        canary's score in it and some gradients' norms, so treat one of real records as private.
        """
        file = require_path("path", path)
        make_directory(file.parent)
        write_planted(file, self._planting)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        dataset: Indexed | None = None,
        *,
        canaries: Indexed | None = None,
    ) -> "Planted":
        """Read what `save` wrote.

        Args:
            dataset: the one that `plant` was given. Made-up canaries need it only to train again.
            canaries: your own canaries, if `plant` was given such.
        """
        planting = read_planted(require_path("path, the first argument,", path))
        _require_sources(planting, dataset, canaries)
        if dataset is None:
            return cls(planting)
        with forked_generators():
            sample = Sample(dataset, RECORDS_READ, seeded_generator(planting.seed, "records"))
            layout = Layout.of(sample, planting.records.task)
            planting = _read_again(planting, dataset if canaries is None else canaries, layout)
            data = CanaryData(dataset, layout, planting.records, planting.held_out, canaries)
            return cls(planting, data, data.holding(planting.member))

    def scores(
        self,
        model: ModelOrOutputs,
        *,
        score: AskedScore = None,
        reference: Reference = None,
        train: Callable[[Any], Model] | None = None,
        keep: Keep = True,
        seed: int = 0,
    ) -> Tensor:
        """The scores [canaries] of the model's outputs, which `audit` tests.

        Members should score higher, so a loss is negated. The arguments are those of `audit`.
        """
        seed = require_count("seed", seed, 0)
        return output_scores(
            self._planting,
            self._data,
            model,
            score=score,
            reference=reference,
            train=train,
            keep=keep,
            seed=seed,
        ).scores

    def audit(
        self,
        model: ModelOrOutputs,
        *,
        claim: object = None,
        score: AskedScore = None,
        reference: Reference = None,
        train: Callable[[Any], Model] | None = None,
        keep: Keep = True,
        method: Method | None = None,
        significance: float = 0.05,
        delta: float = 1e-5,
        seed: int = 0,
    ) -> RunReport:
        """Test a claim on a model that was trained on `dataset`.

        The report's first view is of the model's outputs. If both this and ``plant`` are given a
        module, and there is no ``score``, a second is of its weights. Each then has half of the
        significance.

        Args:
            model: a module, a function from a batch of inputs to logits or probabilities, or those
                outputs for all of `inputs`.
            claim: an (ε, δ) pair, an accountant, or anything else that a Promise takes.
                Without one, the report holds the bounds alone, and is inconclusive.
            score: by default the strongest for these canaries. Or "loss", or a function
                ``score(outputs, labels)`` that gives a number for each canary of a batch. For text,
                ``labels`` has the target of each position of ``outputs``, and -100 for none.
            reference: a model that owes nothing to the coins, in any of the same forms, or a list
                of such. What they predict of the scores is taken out. With ``train``, the number of
                models to train, 8 by default.
            train: takes a data set, and returns a new model that is trained on it as ``model`` was.
            keep: the folder for the scores of the models from ``train``, as in `audit_model`.

        The other arguments are those of `audit`.
        """
        settings = checked_settings(claim, method, significance, delta, seed)
        scored = output_scores(
            self._planting,
            self._data,
            model,
            score=score,
            reference=reference,
            train=train,
            keep=keep,
            seed=settings["seed"],
        )
        scores: dict[Sees, Tensor] = {"outputs": scored.scores}
        notes = notes_on(self._planting, scored, settings["delta"])
        if score is None and isinstance(model, nn.Module) and self._planting.saw_a_module:
            found = weight_scores(self._planting, model, scored.given)
            if isinstance(found, str):
                notes.append(
                    Note(f"The records were not scored from the model's weights: {found}.")
                )
            else:
                scores["record_weights"] = found
        is_directed = scored.scorer.members_score_higher
        return judge_model(
            scores, self.member, claim, settings, notes, members_score_higher=is_directed
        )


def _require_sources(planting: Planting, dataset: Indexed | None, canaries: object) -> None:
    """What the file does not hold must be given."""
    kind = planting.records.kind
    if kind == "own" and (dataset is None or not is_indexed(canaries)):
        raise InputError(
            "the file does not hold your own canaries, which may be private; use "
            "Planted.load(path, dataset, canaries=my_records) with what plant was given"
        )
    if dataset is None and planting.origin is not None:
        raise InputError(
            "the file holds only the indices of real records; use "
            "Planted.load(path, dataset) with the data set that plant was given"
        )
    if kind != "own" and canaries is not None:
        raise InputError(f"the file's canaries are of the kind {kind!r}, so leave canaries= out")


def _read_again(planting: Planting, source: Indexed, layout: Layout) -> Planting:
    """The planting with the canaries that its file does not hold."""
    if planting.origin is None:
        return planting
    stored = planting.records
    records = read_again(source, planting.origin, layout, stored.kind, planting.seed)
    if planting.relabelling is not None:
        records = planting.relabelling.applied_to(records)
    return replace(planting, records=records)
