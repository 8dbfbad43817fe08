"""Default canaries on distilgpt2's output layer: ``python -m scripts.outside.output_layer [FORM]``.

For each form of record, ``fdp.plant`` makes one planting with its defaults. An untied copy of the
output layer is trained on it by DP-SGD and by DP-Adam, and audited from its outputs. The script
prints ``mu_lower`` as a share of the accountant's μ, beside the forecast.

The rest of the model is frozen and has no dropout, so its hidden states are computed once. Each
record's gradient is that of its summed loss, and is clipped exactly to a norm of 1.
"""

import sys
from dataclasses import dataclass
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoTokenizer

import fdp_torch as fdp
from tests.catalogue.outside import pretrained
from tests.catalogue.outside.output_layer import FORMS, Examples, records_of, train

_RECORDS = 100
_LENGTH = 4


@dataclass(frozen=True)
class Recipe:
    optimizer: type[torch.optim.SGD | torch.optim.Adam]
    learning_rate: float
    sigma: float
    rate: float
    steps: int


# Adam's momentum weighs the first steps far more than the last. That hides part of a short run's μ
# from any attacker of the final model, so Adam takes more steps.
RECIPES = (
    Recipe(torch.optim.SGD, 1e-4, 1.5, 0.5, 12),
    Recipe(torch.optim.Adam, 1e-4, 1.8, 0.3, 64),
)


def measure(form: str, model: Any, texts: Tensor) -> None:
    head = model.lm_head.weight
    initial = head.detach().clone()
    planted = fdp.plant(records_of(texts, form), model=model)
    examples = Examples.of(model, planted.dataset)
    for recipe in RECIPES:
        torch.manual_seed(0)
        planned = recipe.sigma, recipe.rate, recipe.steps
        train(head, recipe.optimizer([head], recipe.learning_rate), examples, *planned)
        claim = fdp.AccountantClaim([planned])
        report = planted.audit(model, claim=claim)
        print(
            f"{form}, {recipe.optimizer.__name__}: {len(planted.member):,} {planted.kind}, "
            f"μ = {claim.central_mu:.2f}, share {report.mu_lower / claim.central_mu:.0%}, "
            f"forecast {planted.forecast(claim).records:.0%}, {report.verdict}, "
            f"ε ≥ {report.audited_epsilon:.2f} of {claim.epsilon_at(1e-5):.2f}",
            flush=True,
        )
        head.data.copy_(initial)


if __name__ == "__main__":
    tokens = AutoTokenizer.from_pretrained(pretrained.GPT2)(topics["types"][:3000]).input_ids
    texts = torch.tensor(tokens[: _RECORDS * _LENGTH]).view(_RECORDS, _LENGTH)
    model: nn.Module = pretrained.gpt2(lora=False).model.eval()
    for form in sys.argv[1:] or FORMS:
        measure(form, model, texts)
