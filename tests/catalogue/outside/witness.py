"""The engines that the witness is tried on, and the cause that each fault must be given."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import fdp_torch as fdp
from tests.catalogue.outside.frameworks import hugging_face_trainer, lightning_trainer
from tests.catalogue.outside.trainers import Recipe, functional_loop, in_another_process, opacus

ghost = partial(opacus, mode="ghost")
ENGINES: dict[str, Callable[..., Any]] = {
    "Opacus, hooks": opacus,
    "Opacus, ghost clipping": ghost,
    "Opacus, functorch": partial(opacus, mode="functorch"),
    "Opacus, expanded weights": partial(opacus, mode="ew"),
    "torch.func": functional_loop,
    "Lightning": lightning_trainer,
    "Hugging Face Trainer": hugging_face_trainer,
    "Opacus in another process": in_another_process,
}
CAUSES = {
    "noise at 80%": "noise_scale",
    "noise at 95%": "noise_scale",
    "no clipping": "clipping",
    "duplicated records": "repeated_record",
    "half the steps lost": "accounting",
    "noise seeded at each step": "repeated_noise",
    "shuffled batches": "not_poisson",
}


def audited(engine: Callable[..., Any], recipe: Recipe, seed: int, **options: Any) -> fdp.RunReport:
    torch.manual_seed(seed)
    return fdp.audit_trainer(partial(engine, recipe=recipe), seed=seed, **options)
