import pytest
import torch

import fdp_torch as fdp
from fdp_torch.outside.power import detectable_mu


@pytest.mark.parametrize(("claimed", "pairs"), [(0.2, 500), (1.5, 1000)])
def test_the_detectable_mu_is_detected_and_half_the_gap_often_is_not(claimed, pairs):
    def caught(mu):
        noise = torch.randn(20, 2, pairs, generator=torch.Generator().manual_seed(0))
        return sum(fdp.audit(a + mu, b, claim=fdp.GaussianDP(claimed)).violated for a, b in noise)

    detectable = detectable_mu(claimed, pairs, 0.05)
    assert caught(detectable) >= 16
    assert caught((claimed + detectable) / 2) <= 14
