"""``fdp.audit_trainer``: the audit of any training function, with no hook in its engine.

The function trains the witness model (see `fdp_torch.outside.witness`) and returns its promise.
The witness records its own passes and weights, and the report tests the promise on those.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from fdp_torch.claims.promise import Promise, as_claim
from fdp_torch.errors import InputError, require_count
from fdp_torch.outside.trained import LEAST_CANARIES
from fdp_torch.outside.witness.evidence import Settings, gather_evidence
from fdp_torch.outside.witness.model import Witness
from fdp_torch.outside.witness.recorder import StepRecorder
from fdp_torch.outside.witness.rows import WitnessRows
from fdp_torch.results.decide import decide
from fdp_torch.results.run_report import RunReport
from fdp_torch.runtime.memory import require_memory
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.stored import checked_settings

# The least that the witness, its data and its scores take up for one canary.
_BYTES_PER_CANARY = 200


def _final_weights(model: Witness, rows: WitnessRows) -> Tensor:
    """The trained table, or an error that says what the trainer must do otherwise."""
    weights = model.table.weight.detach()
    if not rows.is_whole_table(weights):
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
            "it trains a copy, or in other processes, load the result with model.load_state_dict, "
            "or with finish() of model.as_arrays()"
        )
    return weights


def audit_trainer(
    train: Callable[[nn.Module, TensorDataset], object],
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
            (input, label) records. It returns its promise: an (ε, δ) pair, an accountant,
            a `Promise` or anything that one takes. ``model.as_arrays()`` gives the witness
            to NumPy and JAX.
        canaries: a fair coin puts each into the data set or not.
        watch: also use the batches and the weights that the model sees between steps. Turn it off
            if the promise covers only the final weights.
        seed: fixes the coins and the tests. The trainer's own randomness is its own affair.

    The other arguments are those of `audit`.
    """
    settings = checked_settings(None, method, significance, delta, seed)
    if not callable(train) or isinstance(train, nn.Module):
        raise InputError(
            f"train must be a function of (model, dataset), not {type(train).__name__}"
        )
    count = require_count("canaries", canaries, LEAST_CANARIES)
    require_memory(f"{count:,} canaries", count * _BYTES_PER_CANARY)
    rows = WitnessRows.draw(count, seed)
    dataset = rows.dataset()
    model = Witness(len(rows), records=dataset.tensors[0][:, 0])
    recorder = StepRecorder(rows)

    model.listener = recorder.observe_pass if watch else None
    with torch.enable_grad():
        returned = train(model, dataset)
    model.listener = None
    seen = recorder.finish(_final_weights(model, rows))

    promise = Promise(returned)
    claim = as_claim(promise, settings["delta"])
    if claim is None:
        raise InputError("train() returned nothing; return its promise, such as (ε, δ)")
    if promise.owners is not None and len(promise.owners) != len(dataset):
        raise InputError(
            f"owners has {len(promise.owners):,} ids, but the data set that train() was given has "
            f"{len(dataset):,} records"
        )
    settings["claim"] = claim
    evidence = gather_evidence(seen, promise, Settings(**settings))
    return decide(promise.with_claim(claim), evidence)
