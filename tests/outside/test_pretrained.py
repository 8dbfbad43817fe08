"""The tests that download from Hugging Face."""

from pathlib import Path

import pytest
import torch
import transformers as hf

import fdp_torch as fdp
from tests.catalogue.outside import pretrained
from tests.catalogue.outside import tiny_models as tiny

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "fine_tune_distilgpt2.py"


def downloaded(kind, name):
    try:
        return kind.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {str(error).splitlines()[0]}")


def test_minilms_canaries_are_texts_as_its_tokenizer_makes_them():
    tokenizer = downloaded(hf.AutoTokenizer, pretrained.MINILM)
    texts = [f"{at} is a number" + " too" * (at % 3) + f" {at}" for at in range(30)]
    options = {"padding": "max_length", "max_length": 16, "return_special_tokens_mask": True}
    records = [{**tokenizer(text, **options), "label": "too" in text} for text in texts]
    canary = fdp.plant(records, canaries=200).dataset[-1]
    words = canary["input_ids"][1:7]
    padding = [tokenizer.pad_token_id] * 8
    assert canary["input_ids"] == [tokenizer.cls_token_id, *words, tokenizer.sep_token_id, *padding]
    assert canary["special_tokens_mask"] == [1, *[0] * 6, *[1] * 9]


def test_the_example_gives_four_attackers_and_no_alarm(monkeypatch, tmp_path, capsys):
    """It has distilgpt2's tokenizer, and a tiny model of its form with the tokens folded."""
    pytest.importorskip("datasets")
    downloaded(hf.AutoTokenizer, pretrained.GPT2)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fdp_torch.report.figures.render", lambda *_: b"")
    source, names = EXAMPLE.read_text(encoding="utf-8"), {"tiny": tiny}
    folded = 'tokens["input_ids"] = [3 + token % 397 for token in tokens["input_ids"]]'
    for old, new in {
        "AutoModelForCausalLM.from_pretrained(NAME)": "tiny.gpt2(width=64)",
        'pad_token="<|endoftext|>"': 'pad_token="!"',
        "    return {**tokens": f"    {folded}\n    return {{**tokens",
        "= 1000, 1.0, 4, 5": "= 200, 1.0, 4, 1",
        "stop_on_violation=True": "canaries=400, report_dir=False",
    }.items():
        assert old in source
        source = source.replace(old, new)
    torch.manual_seed(0)
    exec(source, names)
    assert (names["report"].steps, names["report"].findings) == (4, ())
    assert capsys.readouterr().out.count("of the promised μ") == 4
