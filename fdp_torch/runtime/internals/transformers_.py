"""The private parts of Hugging Face's ``Trainer`` that we use."""

import functools
from collections.abc import Callable
from pathlib import Path

from transformers import Trainer
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from fdp_torch.runtime.internals import (
    MissingInternalError,
    attribute,
    running_methods,
    running_variables,
)


def calling_trainer() -> Trainer | None:
    """The trainer that is calling its callbacks, which are not given it."""
    owners = (frame.f_locals.get("self") for frame in running_methods())
    return next((owner for owner in owners if isinstance(owner, Trainer)), None)


def resumed_checkpoint() -> Path | None:
    """The checkpoint from which the running ``train()`` goes on; None if it starts afresh."""
    variables = running_variables(Trainer, "resume_from_checkpoint")
    if variables is None:
        raise MissingInternalError("the variable resume_from_checkpoint in Trainer.train")
    checkpoint = variables["resume_from_checkpoint"]
    return Path(checkpoint) if checkpoint else None


def is_logging_summary() -> bool:
    """Whether the trainer is logging its summary, as it does just before ``on_train_end``."""
    return running_variables(Trainer, "train_loss") is not None


def wrap_saving(trainer: Trainer, around: Callable[[Path, Callable[[], object]], object]) -> None:
    """Have each checkpoint saved by ``around(folder, save)``.

    Callbacks are not told of every checkpoint, such as the one at a preemption.
    """
    attribute(trainer, "_get_output_dir")
    save = attribute(trainer, "_save_checkpoint")
    trainer._save_checkpoint = functools.partial(_save_through, trainer, save, around)


def _save_through(
    trainer: Trainer,
    save: Callable[..., object],
    around: Callable[[Path, Callable[[], object]], object],
    model: object,
    trial: object,
    **options: object,
) -> object:
    name = f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}"
    folder = Path(trainer._get_output_dir(trial), name)
    return around(folder, functools.partial(save, model, trial, **options))
