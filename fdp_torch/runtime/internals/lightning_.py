"""The private parts of Lightning that we use. They are the same under both of its names."""

from typing import TYPE_CHECKING

from fdp_torch.runtime.internals import attribute, running_variables

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

# The attributes in which Lightning's optimizer and Fabric's loader keep what they wrap.
WRAPPED_OPTIMIZER = "_optimizer"
WRAPPED_LOADER = "_dataloader"


def running_iterators(trainer: "Trainer") -> list[object]:
    """The iterators of the pass over the training loaders that is under way."""
    loaders = attribute(trainer.fit_loop, "_combined_loader")
    combined = attribute(loaders, "_iterator")
    return [] if combined is None else attribute(combined, "iterators")


def path_being_saved(trainer_class: type) -> str | None:
    """The checkpoint that a trainer is writing; None if it only makes one in memory."""
    variables = running_variables(trainer_class, "filepath")
    return None if variables is None else str(variables["filepath"])


def before_transfer(module: "LightningModule", batch: object) -> object:
    """Run ``on_before_batch_transfer``, of the data module or of the module, as a step would."""
    return attribute(module, "_on_before_batch_transfer")(batch)


def with_logger(trainer: "Trainer", logger: object) -> dict[str, object]:
    """The attributes of a trainer that has this logger alone."""
    attribute(trainer, "_loggers")
    return {"_loggers": [logger]}
