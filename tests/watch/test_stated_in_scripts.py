"""fdp-watch takes the promise from scripts as people write them."""

import pytest

from tests.watch.commands import checks, watch

ROUNDS = """
    shared, total = network(), 0
    for _ in range(3):
        local, engine = network(), PrivacyEngine(accountant="rdp")
        local.load_state_dict(shared.state_dict())
        train(*private(local, engine))
        shared.load_state_dict(local.state_dict())
        total += engine.get_epsilon(1e-4)
"""
SEARCHES = """
    from opacus.accountants.utils import get_noise_multiplier

    sigmas = [
        get_noise_multiplier(target_epsilon=target, target_delta=1e-5, sample_rate=1 / 8, steps=8)
        for target in (2, 1)
    ]
    net, optimizer, loader = private(noise_multiplier=sigmas[0])
    for _ in range(3):
        train(net, optimizer, loader)
"""
ASKS_AND_TRAINS_ON = """
    engine = PrivacyEngine(accountant="rdp")
    parts = private(engine=engine)
    train(*parts)
    print("epsilon so far", engine.get_epsilon(1e-5))
    train(*parts)
"""


@pytest.mark.parametrize(
    ("body", "found", "source"),
    [
        pytest.param(ROUNDS, ["promise"], "asked", id="reads only each round's ε"),
        pytest.param(ROUNDS + "    print('Total ε:', total)", [], "asked", id="prints their sum"),
        pytest.param(SEARCHES, ["promise"], "target", id="trains past one of several targets"),
        pytest.param(ASKS_AND_TRAINS_ON, [], "accounted", id="asks and trains on"),
    ],
)
def test_the_promise_is_what_the_script_has_stated(body, found, source, tmp_path):
    status, report = watch(tmp_path, body, "--no-further-runs")
    assert (status, checks(report), report["claim_source"]) == (3 if found else 0, found, source)
    if source == "target":
        assert report["claimed_epsilon"] == 2
