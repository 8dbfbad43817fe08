"""Pretrained models with data to fine-tune them on. The models are downloaded on first use."""

import functools
import random
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from tests.catalogue.outside.models import cifar_subset

GPT2, T5 = "distilbert/distilgpt2", "google-t5/t5-small"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_TEXTS, _IMAGES, _PIXELS = 200, 2_500, 128


@dataclass(frozen=True)
class Setup:
    """A model and its records. ``logits`` gives the outputs and their targets for a batch."""

    model: nn.Module
    records: list[dict[str, Any]]
    logits: Callable[[Any, dict[str, Tensor]], tuple[Tensor, Tensor]]


def collate(records: list[dict[str, Any]]) -> dict[str, Tensor]:
    """Pad to the batch's longest record."""
    batch = {}
    for key in records[0]:
        rows = [torch.as_tensor(record[key]) for record in records]
        fill = -100 if key == "labels" else 0
        batch[key] = pad_sequence(rows, True, fill) if rows[0].dim() else torch.stack(rows)
    return batch


def _phrases() -> list[tuple[str, int]]:
    """A few words from Python's help topics, and whether their topic is in the first half."""
    from pydoc_data.topics import topics

    found = {
        " ".join(words.split()[: 3 + len(words) % 3]): int(name < "m")
        for name, text in topics.items()
        for words in re.findall(r"[A-Z][a-z]+(?: [a-z]+){5}", text)
    }
    return random.Random(0).sample(sorted(found.items()), _TEXTS)


def _with_lora(model: Any, task: str, **options: Any) -> Any:
    from peft import LoraConfig, get_peft_model

    return get_peft_model(model, LoraConfig(task_type=task, r=8, **options))


def gpt2(*, lora: bool) -> Setup:
    """With LoRA on the attention, or with an output layer of its own as all that trains."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer, model = (
        AutoTokenizer.from_pretrained(GPT2),
        AutoModelForCausalLM.from_pretrained(GPT2),
    )
    if lora:
        model = _with_lora(model, "CAUSAL_LM", fan_in_fan_out=True)
    else:
        model.requires_grad_(False)
        model.lm_head.weight = nn.Parameter(model.lm_head.weight.clone())
    rows = [tokenizer(text)["input_ids"] for text, _ in _phrases()]
    # The first word is the prompt. Padding on the right needs no mask in a causal model.
    records = [{"input_ids": row, "labels": [-100, *row[1:]]} for row in rows]

    def logits(model: Any, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        return model(batch["input_ids"][:, :-1], use_cache=False).logits, batch["labels"][:, 1:]

    return Setup(model, records, logits)


def minilm(*, lora: bool) -> Setup:
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM)
    model = AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=2)
    records = [{**tokenizer(text), "labels": label} for text, label in _phrases()]

    def logits(model: Any, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        return model(batch["input_ids"], batch["attention_mask"]).logits, batch["labels"]

    return Setup(_with_lora(model, "SEQ_CLS") if lora else model, records, logits)


def t5() -> Setup:
    """With LoRA, to say a phrase's last two words."""
    from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(T5), AutoModelForSeq2SeqLM.from_pretrained(T5)
    records = [
        dict(tokenizer(text, text_target=" ".join(text.split()[-2:]))) for text, _ in _phrases()
    ]

    def logits(model: Any, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        return model(**batch, use_cache=False).logits, batch["labels"]

    return Setup(_with_lora(model, "SEQ_2_SEQ_LM"), records, logits)


@functools.cache
@torch.no_grad()
def _resnet_features() -> tuple[Tensor, Tensor]:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision.models import resnet18

    images, labels = (column[:_IMAGES] for column in cifar_subset()[0].tensors)
    kept = Path(tempfile.gettempdir(), f"fdp-resnet18-{_IMAGES}-{_PIXELS}.pt")
    if not kept.exists():
        model = resnet18().eval()
        model.load_state_dict(
            load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
        )
        model.fc = nn.Identity()
        enlarged = (
            functional.interpolate(part, _PIXELS, mode="bilinear") for part in images.split(50)
        )
        torch.save(torch.cat([model(part) for part in enlarged]), kept)
    return torch.load(kept, weights_only=True), labels


def linear_probe() -> Setup:
    """On ResNet-18's 512 features of CIFAR-10 images."""
    records = [{"features": x, "labels": y} for x, y in zip(*_resnet_features(), strict=True)]
    return Setup(
        nn.Linear(512, 10),
        records,
        lambda model, batch: (model(batch["features"]), batch["labels"]),
    )
