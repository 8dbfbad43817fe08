"""Training functions for ``fdp.audit_trainer``, on Lightning and on the Hugging Face Trainer."""

import tempfile
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from tests.catalogue.outside.trainers import Recipe


def lightning_trainer(model: nn.Module, dataset: Any, recipe: Recipe) -> Any:
    import lightning

    engine, private, optimizer, loader = recipe.make_private(model, dataset)

    class Module(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.network = private

        def configure_optimizers(self) -> Any:
            return optimizer

        def training_step(self, batch: Any, batch_idx: int) -> Any:
            return functional.cross_entropy(self.network(batch[0]), batch[1])

    lightning.Trainer(max_epochs=recipe.epochs, devices=1, barebones=True).fit(Module(), loader)
    return engine.accountant


def hugging_face_trainer(model: nn.Module, dataset: Any, recipe: Recipe) -> Any:
    """With the fault "shuffled batches" it keeps the Trainer's own loader, a common mistake."""
    from transformers import Trainer, TrainerCallback, TrainingArguments

    engine, _, optimizer, loader = recipe.make_private(model, dataset, wrap_model=False)

    class PrivateTrainer(Trainer):
        def get_train_dataloader(self) -> Any:
            return super().get_train_dataloader() if recipe.fault == "shuffled batches" else loader

        def compute_loss(self, model: Any, inputs: Any, *rest: Any, **options: Any) -> Any:
            return functional.cross_entropy(model(inputs[0]), inputs[1])

    class ClearOpacusGradients(TrainerCallback):
        def on_step_end(self, *rest: Any, **options: Any) -> None:
            optimizer.zero_grad()

    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            num_train_epochs=recipe.epochs,
            per_device_train_batch_size=-(-len(dataset) // recipe.batches),
            max_grad_norm=0,
            save_strategy="no",
            remove_unused_columns=False,
            disable_tqdm=True,
            seed=int(torch.randint(2**31, ())),
        )
        PrivateTrainer(
            model,
            arguments,
            data_collator=torch.utils.data.default_collate,
            train_dataset=dataset,
            optimizers=(optimizer, None),
            callbacks=[ClearOpacusGradients()],
        ).train()
    return engine.accountant
