"""``fdp.audit_pipeline``: the audit of a function that goes from raw data to what is released.

The function and its data come in. It gets the further runs that ``fdp-watch`` gives a script, and
then one real call in this process under a passive monitor. One report on all of them goes out.

A *further run* is a call in another process, on changed data or on batches of our choosing.
"""

import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.instrument.patches import Patches
from fdp_torch.records.column import Column
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.run_report import RunReport
from fdp_torch.runtime.seeding import forked_generators
from fdp_torch.watch import scratch
from fdp_torch.watch.function import FunctionRuns
from fdp_torch.watch.function_call import Call, Fit
from fdp_torch.watch.further_runs import Further, make_further_runs
from fdp_torch.watch.launcher import Launcher
from fdp_torch.watch.ledger.watched import Watched
from fdp_torch.watch.real_run import RealRun
from fdp_torch.watch.tasks import Host
from fdp_torch.watch.twins.changes import can_be_changed, copied, possible_identifiers
from fdp_torch.watch.twins.columns import Data, columns_of
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.verdict import combined

# To change the data, its most ordinary quarter takes the places of the rest, and must hold two.
_LEAST_RECORDS = 8
_ALL_ALIKE = Gap.failed(
    "all records are alike, so no other data can be made of them", Code.NO_EFFECT
)


def audit_pipeline(
    fit: Fit,
    data: Data,
    *,
    claim: object = None,
    declared: Sequence[str] = (),
    significance: float = 0.05,
    delta: float = 1e-5,
    seed: int | None = None,
    timeout: float = 600,
) -> RunReport:
    """Audit all that a function makes of private data, from its preprocessing to its model.

    ``fit`` is called once as it is, with a passive monitor on any Opacus training in it, and
    several times on changed copies of the data, with its private steps releasing noise alone.
    Those calls are made in other processes, and change and leave nothing.

    Args:
        fit: takes the data, builds all that it needs anew, and returns whatever is released.
        data: arrays, tensors, data frames, lists of records or data sets, or a tuple or dict of
            those. All of it is private, except for its size.
        claim: the promise for the training, in any form that `Promise` takes. By default
            it is what ``make_private_with_epsilon`` was given, or else the accountant's curve.
        declared: names of values that come from private mechanisms of their own, as the report
            gives them. They are then not tested.
        significance: the chance of any false alarm.
        delta: the δ of the bounds on ε.
        seed: fixes the canaries, and the changes to the data. By default it is drawn afresh, and
            the report records it.
        timeout: the most seconds for each of the further calls.
    """
    if not callable(fit):
        raise InputError(f"fit must be a function that takes the data, not {type(fit).__name__}")
    declared = [declared] if isinstance(declared, str) else list(declared)
    if not all(isinstance(name, str) for name in declared):
        raise InputError('declared must be a list of names, such as ["result.histogram"]')
    require_number("timeout", timeout, strict=True)
    seed = secrets.randbits(32) if seed is None else require_count("seed", seed, 0)
    real = RealRun(
        claim=None if claim is None else Promise(claim),
        significance=require_number("significance", significance, 0, 1, strict=True),
        delta=require_number("delta", delta, 0, 1),
        seed=seed,
    )
    columns = _checked_columns(data)
    first = TwinRun(
        seed=seed,
        is_function=True,
        vocabulary=Vocabulary.of(fit, columns),
        possible_identifiers=possible_identifiers(columns),
    )

    def further_runs() -> Further:
        if not can_be_changed(columns):
            return Further.not_made(_ALL_ALIKE)
        with scratch.run_folder() as folder:
            runs = FunctionRuns(Call(fit, data), Launcher(folder, timeout, "timeout="))
            return make_further_runs(runs.further_run, first, significance, declared)

    # First, so that they find the process and its files as the real call will.
    further = further_runs()
    watched, has_returned = _real_call(fit, data, replace(real, fixed_seeds=further.seeds))
    if further.made_no_step:
        # The real call may have downloaded or prepared what they lacked.
        further = further_runs()
    failure = None if has_returned else "fit returned nothing, so there is nothing to compare"
    return combined([watched], further, significance, seed, failure=failure, needs_training=False)


def _checked_columns(data: Data) -> list[Column]:
    """Refuse data that is too small or cannot be copied, before any run is made."""
    # To read a data set may draw random numbers.
    with forked_generators():
        columns = columns_of(data)
        copied(data)
    if not columns or min(map(len, columns)) < _LEAST_RECORDS:
        raise InputError(f"data must hold {_LEAST_RECORDS} records or more in each of its parts")
    return columns


def _real_call(fit: Fit, data: Data, task: RealRun) -> tuple[Watched, bool]:
    """What was seen, and whether ``fit`` returned anything. What it raises reaches the caller."""
    with Patches() as patches:
        session = task.start(Host(patches=patches, stop=_never_stop))
        returned = fit(copied(data))
    return session.result(returned), returned is not None


def _never_stop() -> NoReturn:
    raise AssertionError("the real call of a function has no limit on its steps")
