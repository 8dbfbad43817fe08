from fdp_torch.claims import AccountantClaim
from fdp_torch.outside.witness.batches import follow_batches
from fdp_torch.outside.witness.measuring import measure
from tests.catalogue.outside.causes import Loop


def test_a_true_promise_is_seldom_outside_the_slack():
    """The kindest run may exceed the true ε in a tenth of the runs, and exceeds 3/4 of it."""
    loop = Loop(steps=8)
    true = AccountantClaim([(loop.sigma, loop.rate, loop.steps)]).epsilon_at(1e-5)
    kindest = []
    for seed in range(60):
        seen = loop.observe(canaries=400, seed=seed)
        batches = follow_batches(seen, owners=None, level=0.1)
        measured = measure(
            seen, batches, None, level=0.1, is_poisson_refuted=False, is_padded=False
        )
        kindest.append(measured.kindest().epsilon(1e-5, "add_remove").lower)
    assert sum(epsilon > true for epsilon in kindest) <= 9
    assert sum(epsilon > 0.75 * true for epsilon in kindest) >= 57
