"""Fine-tune distilgpt2 privately with LoRA and the Trainer, watch the run, and audit the model.

Needs ``pip install 'fdp-torch[transformers]' datasets peft``, and downloads the model.
"""

import re
from pydoc_data.topics import topics

from datasets import Dataset
from opacus import PrivacyEngine
from peft import LoraConfig, get_peft_model
from torch.nn.functional import cross_entropy
from torch.optim import AdamW
from torch.utils.data import DataLoader
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    DataCollatorForSeq2Seq,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)

import fdp_torch as fdp
from fdp_torch.integrations.transformers import AuditCallback

NAME = "distilbert/distilgpt2"
CANARIES, NOISE, BATCHES, EPOCHS = 1000, 1.0, 4, 5

tokenizer = AutoTokenizer.from_pretrained(NAME, pad_token="<|endoftext|>", padding_side="right")
lora = LoraConfig(task_type="CAUSAL_LM", r=8, fan_in_fan_out=True)
model = get_peft_model(AutoModelForCausalLM.from_pretrained(NAME), lora)


def tokenize(record):
    """The first word is the prompt, which the loss leaves out."""
    tokens = tokenizer(record["text"])
    return {**tokens, "labels": [-100, *tokens["input_ids"][1:]]}


phrases = sorted(set(re.findall(r"[A-Z][a-z]+(?: [a-z]+){3,4}", " ".join(topics.values()))))
dataset = Dataset.from_dict({"text": phrases[:200]}).map(tokenize, remove_columns="text")

# After the adapter is added, and before Opacus adds its hooks.
planted = fdp.plant(dataset, model=model, canaries=CANARIES)
print(planted.forecast((NOISE, 1 / BATCHES, BATCHES * EPOCHS)))

engine, batch_size = PrivacyEngine(), -(-len(planted.dataset) // BATCHES)
_, optimizer, loader = engine.make_private(
    module=model.train(),
    optimizer=AdamW([p for p in model.parameters() if p.requires_grad], lr=2e-3),
    data_loader=DataLoader(
        planted.dataset, batch_size, collate_fn=DataCollatorForSeq2Seq(tokenizer)
    ),
    noise_multiplier=NOISE,
    max_grad_norm=1.0,
    wrap_model=False,
)


def mean_of_each_text(outputs, labels, **_):
    """The model's own loss divides by the batch's tokens, which ties its records together."""
    logits, targets = outputs.logits[:, :-1], labels[:, 1:]
    losses = cross_entropy(logits.flatten(0, 1), targets.flatten(), reduction="none")
    return (losses.view_as(targets).sum(dim=1) / (targets != -100).sum(dim=1)).mean()


class PrivateTrainer(Trainer):
    def get_train_dataloader(self):
        # The trainer's own loader shuffles, while the accountant assumes Poisson sampling.
        return loader


class ClearOpacusGradients(TrainerCallback):
    def on_step_end(self, args, state, control, **kwargs):
        optimizer.zero_grad()


# Canaries in the weights, for audit_weights below. This model is not for release.
audit = AuditCallback(stop_on_violation=True, passive=False)
trainer = PrivateTrainer(
    model,
    TrainingArguments(
        "outputs/distilgpt2",
        num_train_epochs=EPOCHS,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        save_strategy="no",
    ),
    optimizers=(optimizer, None),
    compute_loss_func=mean_of_each_text,
    callbacks=[ClearOpacusGradients(), audit],
)
trainer.train()

report = audit.report
beside = [audit.audit_weights(), planted.audit(model, claim=engine.accountant)]
written = fdp.write_report(report, "outputs/distilgpt2/_privacy_audit", beside=beside)
for view in written["views"]:
    print(f"From {view['sees']}: {view['tightness']:.0%} of the promised μ")
