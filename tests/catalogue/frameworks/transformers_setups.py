"""Correct ways to run Opacus under the Hugging Face ``Trainer``, on tiny models from configs."""

import tempfile
from typing import Any

import peft
import torch
import transformers
from opacus import GradSampleModule, PrivacyEngine
from opacus.accountants import RDPAccountant
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.utils.data import DataLoader

from tests.catalogue.frameworks.common import CLIP, RATE, RECORDS, SIGMA, SplitPoissonSampler

_SIZES: dict[str, Any] = {
    "vocab_size": 50,
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "pad_token_id": 0,
}


def texts() -> Any:
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(3, 12, (RECORDS,), generator=generator).tolist()
    return [torch.randint(1, 50, (length,), generator=generator) for length in lengths]


def _padded(rows: list[torch.Tensor]) -> dict[str, torch.Tensor]:
    tokens = nn.utils.rnn.pad_sequence(rows, batch_first=True)
    return {"input_ids": tokens, "attention_mask": (tokens != 0).long()}


def with_classes(rows: list[torch.Tensor]) -> dict[str, torch.Tensor]:
    batch = _padded(rows)
    return batch | {"labels": batch["input_ids"][:, 0] % 2}


def with_next_tokens(rows: list[torch.Tensor]) -> dict[str, torch.Tensor]:
    batch = _padded(rows)
    return batch | {"labels": batch["input_ids"].masked_fill(batch["input_ids"] == 0, -100)}


def classifier() -> Any:
    model = transformers.BertForSequenceClassification(transformers.BertConfig(**_SIZES))
    lora = peft.LoraConfig(task_type="SEQ_CLS", r=16, lora_dropout=0.1)
    return peft.get_peft_model(model, lora)


def language_model() -> Any:
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**_SIZES))
    return peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", r=16))


def mean_of_each_text(outputs: Any, labels: torch.Tensor, **_: Any) -> torch.Tensor:
    """A loss in which no text's weight depends on the others' lengths."""
    targets = labels[:, 1:]
    losses = nn.functional.cross_entropy(outputs.logits[:, :-1].mT, targets, reduction="none")
    return (losses.sum(1) / (targets != -100).sum(1)).mean()


class OwnLoaderTrainer(transformers.Trainer):
    loader: DataLoader

    def get_train_dataloader(self) -> DataLoader:
        return self.loader


class ClearGradients(transformers.TrainerCallback):
    """The trainer clears the model's gradients, but not Opacus's."""

    def on_step_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        objects["optimizer"].zero_grad()


class SkipAndAccount(ClearGradients):
    """As dp-transformers does: it clips each part of a batch at once, and accounts by hand."""

    def __init__(self) -> None:
        self.accountant = RDPAccountant()

    def on_substep_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        optimizer = objects["optimizer"].optimizer
        optimizer.signal_skip_step(do_skip=True)
        optimizer.step()
        optimizer.zero_grad()

    def on_step_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        super().on_step_end(args, state, control, **objects)
        self.accountant.step(noise_multiplier=SIGMA, sample_rate=RATE)


def train(
    model: Any,
    optimizer: Any,
    loader: DataLoader,
    *,
    callbacks: list[Any],
    loss: Any = None,
    kind: type[OwnLoaderTrainer] = OwnLoaderTrainer,
    resume: Any = None,
    **settings: Any,
) -> Any:
    """Train quietly, and return the trainer."""
    with tempfile.TemporaryDirectory() as scratch:
        defaults = {
            "output_dir": scratch,
            "save_strategy": "no",
            "disable_tqdm": True,
            "max_grad_norm": 0,
            "seed": torch.initial_seed(),
        }
        trainer = kind(
            model,
            transformers.TrainingArguments(**defaults | settings),
            optimizers=(optimizer, None),
            callbacks=callbacks,
            compute_loss_func=loss,
        )
        trainer.loader = loader
        trainer.train(resume)
    return trainer


def _adam(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=0.01)


def with_engine(
    model: Any, collate: Any, *, callbacks: list[Any], data: Any = None, **settings: Any
) -> Any:
    _, optimizer, loader = PrivacyEngine(accountant="rdp").make_private(
        module=model.train(),
        optimizer=_adam(model),
        data_loader=DataLoader(data or texts(), batch_size=int(RECORDS * RATE), collate_fn=collate),
        noise_multiplier=SIGMA,
        max_grad_norm=CLIP,
        wrap_model=False,
    )
    return train(model, optimizer, loader, callbacks=[ClearGradients(), *callbacks], **settings)


def _accumulating(*, callbacks: list[Any], **settings: Any) -> Any:
    model = GradSampleModule(classifier())
    optimizer = DPOptimizer(
        _adam(model),
        noise_multiplier=SIGMA,
        max_grad_norm=CLIP,
        expected_batch_size=int(RECORDS * RATE),
    )
    loader = DataLoader(texts(), batch_sampler=SplitPoissonSampler(2), collate_fn=with_classes)
    callbacks = [SkipAndAccount(), *callbacks]
    return train(
        model, optimizer, loader, callbacks=callbacks, gradient_accumulation_steps=2, **settings
    )


# Each takes ``callbacks`` and ``max_steps``.
SETUPS: dict[str, Any] = {
    "BERT with LoRA": lambda **settings: with_engine(classifier(), with_classes, **settings),
    "Llama with LoRA": lambda **settings: with_engine(
        language_model(), with_next_tokens, loss=mean_of_each_text, **settings
    ),
    "gradient accumulation, accounted by a callback": _accumulating,
}
