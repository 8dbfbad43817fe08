"""A Hugging Face trainer's own training step as a probe.

The probe takes a batch through ``training_step``, with the user's ``compute_loss``, and stops at
the DP optimizer's update. Meanwhile logging and the scheduler are off.
"""

from typing import TYPE_CHECKING

from opacus.optimizers import DPOptimizer

from fdp_torch.instrument.probing.probe import Probe, StandIns, do_nothing, stop_at_update

if TYPE_CHECKING:
    from transformers import Trainer


def training_step(trainer: "Trainer", optimizer: DPOptimizer) -> Probe:
    """The probe for the model that ``trainer`` is training."""

    def stand_ins() -> StandIns:
        yield trainer, {"log": do_nothing}
        # Counting the tokens of all processes would wait for them.
        yield trainer.args, {"average_tokens_across_devices": False}
        yield trainer.accelerator, {"log": do_nothing}
        yield trainer.lr_scheduler, {"step": do_nothing}
        yield optimizer, {"step": stop_at_update, "signal_skip_step": do_nothing}

    def step(batch: object) -> None:
        # A loss that is divided by the batch's tokens must be so in the probe, too.
        _, tokens = trainer.get_batch_samples(iter([batch]), 1, trainer.args.device)
        trainer.training_step(trainer.model, batch, tokens)

    return Probe(step, [trainer], stand_ins)
