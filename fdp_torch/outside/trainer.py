"""The audit of any training function, by the witness model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from fdp_torch.canaries.witness import Witness, WitnessRows, is_whole, pull
from fdp_torch.canaries.witness_steps import WitnessSteps
from fdp_torch.claims import AccountantClaim
from fdp_torch.errors import InputError, require_count
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.coverage import Coverage
from fdp_torch.monitor.findings import Journal
from fdp_torch.monitor.judge import Judge
from fdp_torch.monitor.outcome import View
from fdp_torch.outside.power import lack_of_power, left_a_trace
from fdp_torch.outside.trained import LEAST_CANARIES, as_claim, audit_members
from fdp_torch.outside.witness_records import WitnessRecords
from fdp_torch.report.run_report import RunReport
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.stored import checked_settings

# The split of the significance where the steps were seen. Otherwise the weights take all of it.
_VIEW_SHARES = {"steps": 0.45, "weights": 0.12}
_CHECK_SHARES = {"record_moves": 0.35} | dict.fromkeys(
    ("sampling_rate", "not_poisson", "unequal_rates", "replayed_batches"), 0.02
)

_OWN_MODEL = (
    "Your own model, loss and data. The witness stands in for them, so it misses a layer or a "
    "loss that mixes records; fdp.attach watches the real run."
)
_WEIGHTS_ONLY = "the witness sees only the weights and the batches; fdp.attach sees the gradients"
_UNSEEN_NEEDS = (
    "noise",
    "clipped",
    "applied",
    "weights",
    "model",
    "dataset",
    "accountant",
    "kept_norm",
    "row_clipper",
    "record_clipper",
)
_STEP_NEEDS = ("moves", "sizes", "draws", "accounted_steps")
_UNWATCHED = (
    "the witness saw no step. It sees them only if the given model itself is differentiated in "
    "this process, with watch=True"
)
_UNACCOUNTED = (
    "Return an accountant, or rows of (σ, rate, steps), in place of a claim to have them tested "
    "and a cause named"
)
_NO_TRACE = (
    "the records left no trace in the weights; train() may not minimise cross-entropy on the data "
    "set that it is given, or its noise is far larger than it claims or the same at every step"
)


def _final_weights(model: Witness, rows: WitnessRows) -> Tensor:
    weights = model.table.weight.detach()
    if not is_whole(weights, rows):
        raise InputError(
            "train() left the model's weights sharded or resized; train a copy, and load its whole "
            "weights into the given model"
        )
    weights = weights.cpu().double()
    if not weights.isfinite().all():
        raise InputError(
            "train() left weights that are not finite; the witness's gradients are in the "
            "thousands before clipping, so train it in float32 or bfloat16"
        )
    if not weights.any():
        raise InputError(
            "the weights never moved: train() must train the model that it is given, in place. If "
            "it trains a copy, or in other processes, load the result with model.load_state_dict"
        )
    return weights


def _views(weights: Tensor, seen: WitnessSteps, settings: dict[str, Any]) -> list[View]:
    shares = _VIEW_SHARES if seen.sizes else {"weights": 1.0}
    scores: dict[Any, Tensor] = {"steps": seen.scores()} if seen.sizes else {}
    scores["weights"] = pull(weights[seen.rows.canaries])
    views = []
    for sees, values in scores.items():
        level = {"significance": settings["significance"] * shares[sees]}
        views.append(View(sees, "exact", audit_members(values, seen.rows.member, settings | level)))
    return views


def _report(weights: Tensor, seen: WitnessSteps, settings: dict[str, Any]) -> RunReport:
    claim, journal, doubt = settings["claim"], Journal(is_live=False), None
    budget = {name: settings["significance"] * share for name, share in _CHECK_SHARES.items()}
    run = Run(tensors=1, processes=1, budget=budget, delta=settings["delta"], seed=settings["seed"])
    judge = Judge(run, journal)
    unmet = dict.fromkeys(_STEP_NEEDS, _UNACCOUNTED if seen.sizes else _UNWATCHED)
    if seen.sizes and isinstance(claim, AccountantClaim):
        records = WitnessRecords(seen, claim.history)
        for record in records:
            journal.step = record.step
            judge.examine(record, Abilities())
        unmet, doubt = records.unmet, records.doubt
    views = _views(weights, seen, settings)
    for finding in (found for view in views for found in view.findings(len(seen.sizes))):
        journal.enter(finding)
    coverage = judge.coverage(
        dict.fromkeys(_UNSEEN_NEEDS, _WEIGHTS_ONLY) | unmet, {"whole_run": None}
    )
    return RunReport(
        findings=journal.findings,
        views=tuple(views),
        doubt=None if journal.findings else doubt or _lack_of_power(views[0], seen, coverage),
        warnings=journal.remarks(warning=True),
        notes=journal.remarks(warning=False),
        coverage=coverage,
        unseen=(_OWN_MODEL,),
        steps=len(seen.sizes),
        significance=settings["significance"],
    )


def _lack_of_power(view: View, seen: WitnessSteps, coverage: tuple[Coverage, ...]) -> str | None:
    """Single steps may have power where the whole run has none."""
    has_steps = any(e.check == "one_step" and e.status == "passed" for e in coverage)
    # Half the records are steep, and a move twice as long would then be 8 standard errors off.
    if has_steps and seen.mean_move() * (sum(seen.sizes) / 4) ** 0.5 > 8 and seen.mean_move() < 4:
        return None
    return lack_of_power(view.result) or (None if left_a_trace(view.result) else _NO_TRACE)


def audit_trainer(
    train: Callable[[nn.Module, TensorDataset], Any],
    *,
    canaries: int = 4_000,
    watch: bool = True,
    method: Method | None = None,
    significance: float = 0.05,
    delta: float = 1e-5,
    seed: int = 0,
) -> RunReport:
    """Test whether a training function is as private as it says, with no hook in its engine.

    Args:
        train: ``train(model, dataset)`` trains the given model in place, with cross-entropy on
            (input, label) records. It returns its promise: an Opacus accountant, a claim, or rows
            of (noise multiplier, sampling rate, steps).
        canaries: a fair coin puts each into the data set or not.
        watch: also use the batches and the weights that the model sees between steps. Turn it off
            if the promise covers only the final weights.
        seed: fixes the coins and the tests. The trainer's own randomness is its own affair.

    The other arguments are those of :func:`~fdp_torch.audit`.
    """
    settings = checked_settings(None, method, significance, delta, seed)
    if not callable(train) or isinstance(train, nn.Module):
        raise InputError(
            f"train must be a function of (model, dataset), not {type(train).__name__}"
        )
    rows = WitnessRows.draw(require_count("canaries", canaries, LEAST_CANARIES), seed)
    model, seen = Witness(len(rows)), WitnessSteps(rows)
    model.listener = seen.hear if watch else None
    with torch.enable_grad():
        promise = train(model, rows.dataset())
    model.listener = None
    weights = _final_weights(model, rows)
    if promise is None:
        raise InputError("train() returned nothing; return its accountant, or the claim to test")
    seen.see(weights)
    return _report(weights, seen, settings | {"claim": as_claim(promise)})
