import pytest

import fdp_torch as fdp
from tests.catalogue.opacus_setups import Loop, Setup


@pytest.mark.parametrize(("factor", "found"), [(1.0, []), (0.9, ["stated_epsilon"])])
def test_a_tight_accountant_passes_and_a_lower_answer_is_found_by_the_report(factor, found):
    loop = Loop(Setup(), 0)
    true = fdp.AccountantClaim([(1.0, 1 / 8, 3)]).epsilon_at(1e-5)
    loop.engine.accountant.get_epsilon = lambda delta: factor * true
    monitor = loop.attach(probe=None)
    loop.train(3)
    assert [finding.check for finding in monitor.report().findings] == found
