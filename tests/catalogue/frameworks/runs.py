"""Every set-up, as a function from ``steps``, ``seed`` and ``faults`` to the audit's report."""

import contextlib
import functools
import io
from collections.abc import Callable, Sequence
from typing import Any

import torch

from fdp_torch import RunReport
from fdp_torch.integrations import lightning, transformers
from tests.catalogue.frameworks import lightning_setups, loops, transformers_setups
from tests.catalogue.frameworks.common import broken_opacus


def _with_callback(
    kind: Any, train: Any, *, steps: int, seed: int, faults: Sequence[str] = ()
) -> RunReport:
    torch.manual_seed(seed)
    audit = kind(report_dir=False, seed=seed)
    with broken_opacus(*faults), contextlib.redirect_stdout(io.StringIO()):
        train(callbacks=[audit], max_steps=steps)
    return audit.report


SETUPS: dict[str, Callable[..., RunReport]] = {
    f"{framework}: {name}": functools.partial(_with_callback, kind, train)
    for framework, kind, setups in (
        ("Lightning", lightning.AuditCallback, lightning_setups.SETUPS),
        ("Trainer", transformers.AuditCallback, transformers_setups.SETUPS),
    )
    for name, train in setups.items()
} | loops.SETUPS
