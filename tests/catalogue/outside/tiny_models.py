"""Hugging Face models of a few thousand random weights, and records for them."""

import torch
import transformers as hf
from peft import LoraConfig, get_peft_model

WORDS, PAD, START, END = 400, 0, 1, 2
_BERT = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}


def gpt2(width=32, spread=0.2):
    torch.manual_seed(0)
    special = {"bos_token_id": END, "eos_token_id": END, "initializer_range": spread}
    config = hf.GPT2Config(
        vocab_size=WORDS, n_positions=16, n_embd=width, n_layer=1, n_head=2, **special
    )
    return hf.GPT2LMHeadModel(config)


def t5():
    torch.manual_seed(0)
    sizes = {"d_model": 32, "d_kv": 16, "d_ff": 32, "num_layers": 1, "num_heads": 2}
    config = hf.T5Config(vocab_size=WORDS, decoder_start_token_id=PAD, eos_token_id=END, **sizes)
    return hf.T5ForConditionalGeneration(config)


def bert(head="SequenceClassification", **options):
    torch.manual_seed(0)
    options = {"num_labels": 3, "initializer_range": 0.2} | _BERT | options
    config = hf.BertConfig(vocab_size=WORDS, num_attention_heads=2, **options)
    return getattr(hf, f"BertFor{head}")(config)


def with_lora(model, **options):
    return get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True, **options))


def _padded(row, fill, width):
    return row + [fill] * (width - len(row)) if width else row


def records(task, width=None):
    """Texts of 3 to 6 words between special tokens, padded if there is a ``width``."""
    generator, made = torch.Generator().manual_seed(0), []
    for index in range(40):
        words = torch.randint(3, WORDS, (3 + index % 4,), generator=generator).tolist()
        tokens = [START, *words, END]
        labels = {
            "classification": index % 3,
            "causal_lm": _padded([-100, -100, *tokens[2:]], -100, width),
            "seq2seq": _padded([*words[: 2 + index % 2], END], -100, width),
            "token_classification": _padded([-100, *(w % 3 for w in words), -100], -100, width),
        }
        mask = _padded([1] * len(tokens), 0, width)
        inputs = {"input_ids": _padded(tokens, PAD, width), "attention_mask": mask}
        made.append(inputs | {"labels": labels[task]})
    return made


MODELS = {
    "classification": bert,
    "causal_lm": gpt2,
    "seq2seq": t5,
    "token_classification": lambda: bert("TokenClassification"),
}
