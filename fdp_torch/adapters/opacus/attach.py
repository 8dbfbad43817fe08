"""``fdp.attach``: it checks an Opacus set-up and the options, and returns their `Monitor`."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from torch.optim import Optimizer

from fdp_torch.adapters.base import seed_and_passive
from fdp_torch.adapters.opacus.monitor import MONITOR_ATTRIBUTE, Monitor, attached_monitor
from fdp_torch.adapters.opacus.setups import auditable_loader, auditable_optimizer
from fdp_torch.canaries.scoring import Score, StepScores
from fdp_torch.claims.forms import is_accountant, is_opacus_accountant, unwrapped
from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError
from fdp_torch.monitor.options import Options
from fdp_torch.sequential.method import Method


def attach(
    optimizer: Optimizer,
    data_loader: Iterable[Any],
    *,
    accountant: object = None,
    probe: Callable[[Any], object] | None = None,
    canaries: int | None = None,
    claim: object = None,
    method: Method | None = None,
    significance: float = 0.05,
    delta: float = 1e-5,
    score: Score = "log_likelihood",
    look_every: int | None = None,
    one_step: bool = True,
    direct_checks: bool = True,
    on_step: Callable[[StepScores], object] | None = None,
    stream_to: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    passive: bool | None = None,
) -> Monitor:
    """Audit an Opacus training loop while it runs. The loop and its model stay as they are.

    Args:
        optimizer: the ``DPOptimizer`` that ``make_private`` returned, or Lightning's or
            accelerate's wrapper of it.
        data_loader: the loader that it returned.
        accountant: such as ``engine.accountant``. The run is held to what it is told.
        probe: runs your forward pass, loss and ``backward()`` on a batch. With it,
            neighbouring batches test how far one record can move the clipped sum.
        canaries: how many in all: by default 2,000, or one a coordinate of a smaller model.
            A fair coin makes each a member or not. With 0, or a model too small for them, the
            verdict rests on arithmetic and the direct checks.
        claim: the promise for the whole run, as an (ε, δ) pair, a `Promise` or anything
            that it takes. By default it is the accountant's curve so far.
        method: the test of the whole-run scores, `Combined` by default.
        significance: the chance of any false alarm in the whole run.
        delta: the δ of the bounds on ε.
        score: ``log_likelihood`` is the strongest; ``mean`` is the paper's.
        look_every: steps between online looks; by default they fall at 10, 20, 40 and so on.
        one_step: audit every single step against μ = 1/σ.
        direct_checks: check noise, clipping, sampling and the update directly.
        on_step: called with each step's `StepScores`.
        stream_to: a file for the same, to be read by `read_step_scores`.
        seed: fixes the canaries, which are drawn from generators of the monitor's own. By default
            a new audit takes a fresh seed, which its report records, and a resumed one its own.
        passive: by default a new audit only watches: canaries are counted beside the gradient, and
            the training is bit for bit what it is without the monitor. False adds them to the
            gradient, for `audit_weights`; that model is not for release. By default a resumed
            audit goes on as it began.
    """
    promise = Promise(claim)
    accountant = unwrapped(accountant)
    if promise.claim is None and is_accountant(accountant) and not is_opacus_accountant(accountant):
        # Its history need not mean Poisson-sampled Gaussian steps, so only its ε is taken.
        promise = promise.with_claim(accountant)
    options = Options(
        claim=promise,
        significance=significance,
        delta=delta,
        canaries=canaries,
        method=method,
        score=score,
        look_every=look_every,
        one_step=one_step,
        direct_checks=direct_checks,
        on_step=on_step,
        stream_to=stream_to,
        **seed_and_passive(seed, passive),
    )
    optimizer = auditable_optimizer(optimizer)
    if attached_monitor(optimizer) is not None:
        raise InputError("this optimizer already has a monitor; detach that one first")
    monitor = Monitor(optimizer, auditable_loader(data_loader), accountant, probe, options)
    setattr(optimizer, MONITOR_ATTRIBUTE, monitor)
    return monitor
