from opacus import privacy_engine
from opacus.accountants import utils

from fdp_torch.instrument.patches import Patches
from fdp_torch.watch import run_files, scratch
from fdp_torch.watch.calibrations import reuse_calibrations

TARGET = {"target_epsilon": 3.0, "target_delta": 1e-5, "steps": 20, "accountant": "gdp"}


def test_a_later_run_gets_the_same_sigma_unsearched_and_other_arguments_their_own(
    tmp_path, monkeypatch
):
    expected = [utils.get_noise_multiplier(sample_rate=rate, **TARGET) for rate in (0.1, 0.2)]
    searches = []
    create = utils.create_accountant
    monkeypatch.setattr(utils, "create_accountant", lambda **o: searches.append(o) or create(**o))
    found = []
    for rate in 0.1, 0.1, 0.2:
        with scratch.emptied(tmp_path), Patches() as patches:
            reuse_calibrations(patches, tmp_path / run_files.CALIBRATIONS)
            found.append(privacy_engine.get_noise_multiplier(sample_rate=rate, **TARGET))
    assert found == [expected[0], *expected]
    assert len(searches) == 2


def test_the_run_that_searches_warns_no_more_than_a_later_one(tmp_path, recwarn):
    target = TARGET | {"sample_rate": 0.1}
    utils.get_noise_multiplier(**target)
    assert recwarn.pop()
    recwarn.clear()
    with Patches() as patches:
        reuse_calibrations(patches, tmp_path / "kept")
        utils.get_noise_multiplier(**target)
    assert not recwarn.list
