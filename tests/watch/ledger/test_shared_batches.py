"""Two DP optimizers that step on the same batches."""

import pytest
from torch import nn

from fdp_torch.claims import AccountantClaim
from fdp_torch.results.gaps import Code
from tests.catalogue.watch.composing import DELTA, SIGMA, network, private, table, train
from tests.watch.ledger.test_composing import audit, checks

ALONE = AccountantClaim(((SIGMA, 0.1, 10),)).epsilon_at(DELTA)
AS_SEPARATE_DRAWS = AccountantClaim(((SIGMA, 0.1, 20),)).epsilon_at(DELTA)
JOINT = AccountantClaim(((SIGMA / 2**0.5, 0.1, 10),)).epsilon_at(DELTA)


def two_parts(*, is_one_module, every=1):
    def program():
        data = table(200)
        body, of_body, loader = private(nn.Linear(10, 32), data, batches=10)
        head, of_head, _ = private(nn.Linear(32, 2), data, batches=10)
        for step, (inputs, labels) in enumerate(loader):
            of_body.zero_grad()
            of_head.zero_grad()
            nn.functional.cross_entropy(head(body(inputs).relu()), labels).backward()
            of_body.step()
            if step % every == 0:
                of_head.step()
        if is_one_module:
            nn.Sequential(body, head).eval()

    return program


def test_two_parts_of_a_model_make_one_step_with_the_joint_sigma():
    assert checks(audit(two_parts(is_one_module=True), AS_SEPARATE_DRAWS)) == ["promise"]
    report = audit(two_parts(is_one_module=True), JOINT)
    assert report.verdict == "no_violation"
    assert report.epsilon_as_run == pytest.approx(JOINT, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("is_one_module", "every"), [(False, 1), (True, 2)])
def test_what_may_be_joint_neither_accuses_nor_passes(is_one_module, every):
    report = audit(two_parts(is_one_module=is_one_module, every=every), AS_SEPARATE_DRAWS)
    assert not report.violated
    assert Code.UNSETTLED in [gap.code for gap in report.gaps]


@pytest.mark.slow
def test_two_models_that_are_compared_on_the_same_batches_each_keep_their_own_epsilon():
    def program():
        data = table(200)
        first, of_first, loader = private(network(), data, batches=10)
        second, of_second, _ = private(network(), data, batches=10)
        for batch in loader:
            train(first, of_first, [batch])
            train(second, of_second, [batch])

    report = audit(program, ALONE)
    assert report.verdict == "no_violation"
    assert report.epsilon_of_all_outputs == pytest.approx(JOINT, rel=0.01)
