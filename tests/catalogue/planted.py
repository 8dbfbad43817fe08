"""The faults that fdp-train can plant, and the finding that each must give."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from fdp_torch.training.data import Data
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.world import World
from tests.catalogue.field.trials import STEPS
from tests.catalogue.training_config import training_config


class Expected(NamedTuple):
    """A fault, and its right cause: the first finding's check and a pattern in its words."""

    description: str
    check: str
    words: str


EXPECTED = {
    "noise_50": Expected("noise at 50%", "noise_scale", "noise is 0.(49|50|51) of"),
    "noise_90": Expected("noise at 90%", "noise_scale", "noise is 0.(89|90|91) of"),
    "noise_over_batch": Expected(
        "noise divided by the batch size", "noise_scale", "1/1(79|80|81|82)"
    ),
    "no_clipping": Expected("no clipping", "clipping", "not clipped"),
    "loose_clipping": Expected("clipping at twice the noise's norm", "clipping", "2.00 times"),
    "clip_after_averaging": Expected(
        "clipping after averaging", "clipping_not_per_record", "averaging"
    ),
    "shared_stream": Expected("one random stream for every tensor", "shared_noise", "same random"),
    "reseeded": Expected("the generator reseeded at each step", "repeated_noise", "reseeding"),
    "copies_clipped_apart": Expected(
        "two augmented copies clipped one by one", "sensitivity", "augmented copies"
    ),
    "shuffled_batches": Expected("shuffled fixed-size batches", "not_poisson", "too little"),
    "oversampling": Expected(
        "sampling at 1.25 times the accounted rate", "sampling_rate", "as large"
    ),
    "hook_overwritten": Expected("the accountant's hook overwritten", "accounting", "hook"),
    "wrong_mask": Expected("the compiled step's padding counted", "clipping", "moves the"),
}


@contextlib.contextmanager
def as_written() -> Iterator[None]:
    """Run the compiled step's functions uncompiled, since no fault is in the compiler's work."""
    with torch.compiler.set_stance("force_eager"):
        yield


def fault_config(fault: str, seed: int, *others: str, compiled: bool = False) -> dict[str, Any]:
    compiled |= fault == "wrong_mask"
    return training_config(
        f"fault={fault}", f"seed={seed}", f"training.compile={compiled}", *others
    )


@as_written()
def first_catch(
    fault: str, seed: int, data: Data, passive: bool = False, compiled: bool = False
) -> tuple[int, int] | None:
    """The steps taken until the first alarm, and whether it named the right cause."""
    config = fault_config(fault, seed, compiled=compiled)
    trainer, monitor = audited_trainer(config, data, World(torch.device("cpu")), passive=passive)
    while trainer.step < STEPS and not monitor.violated:
        trainer.take_step()
    if not monitor.violated:
        return None
    first, expected = monitor.findings[0], EXPECTED[fault]
    return trainer.step, first.check == expected.check and bool(
        re.search(expected.words, first.message)
    )
