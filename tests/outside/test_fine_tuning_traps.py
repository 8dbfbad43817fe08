"""The leaks that the manual warns of in fine-tuning, and their remedies, on a tiny GPT-2."""

import pytest
import torch
from opacus import PrivacyEngine
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import fdp_torch as fdp
from tests.catalogue.outside import tiny_models as tiny


def findings(*, trained, padding_side, gives_positions):
    """Those of two steps that train the weights with ``trained`` in their names."""
    model = tiny.gpt2()
    for name, weights in model.named_parameters():
        weights.requires_grad = trained in name
    texts = [torch.tensor(record["input_ids"]) for record in tiny.records("causal_lm")]

    def collate(batch):
        return pad_sequence(batch, True, tiny.PAD, padding_side)

    engine = PrivacyEngine()
    private, optimizer, loader = engine.make_private(
        module=model.train(),
        optimizer=torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 1e-3),
        data_loader=DataLoader(texts, 8, collate_fn=collate),
        noise_multiplier=1.0,
        max_grad_norm=0.1,
    )

    def backward(tokens):
        mask = (tokens != tiny.PAD).long()
        positions = (mask.cumsum(dim=1) - 1).clamp(min=0) if gives_positions else None
        output = private(tokens, attention_mask=mask, position_ids=positions, use_cache=False)
        losses = functional.cross_entropy(output.logits[:, :-1].mT, tokens[:, 1:], reduction="none")
        (losses * mask[:, 1:] * mask[:, :-1]).sum(dim=1).mean().backward()

    monitor = fdp.attach(
        optimizer, loader, accountant=engine.accountant, probe=backward, canaries=200, seed=0
    )
    for _, tokens in zip(range(2), loader, strict=False):
        optimizer.zero_grad()
        backward(tokens)
        optimizer.step()
    return [finding.check for finding in monitor.findings]


@pytest.mark.parametrize(
    ("trained", "padding_side", "check"),
    [("c_attn", "left", "sensitivity"), ("wpe", "right", "clipping_not_per_record")],
    ids=["left padding", "trained position embeddings"],
)
def test_a_trap_is_found_and_position_ids_mend_it(trained, padding_side, check):
    setup = {"trained": trained, "padding_side": padding_side}
    assert findings(**setup, gives_positions=False)[0] == check
    assert findings(**setup, gives_positions=True) == []
