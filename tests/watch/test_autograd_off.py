"""A loop that runs with autograd off is watched, probed and compared like any other."""

import pytest

from tests.catalogue.watch.functional import OUTCOMES
from tests.watch.commands import checks, ending, start, statuses

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("variant", OUTCOMES)
def test_a_functional_loop_is_judged(variant, tmp_path):
    process = start(tmp_path, "-m", "tests.catalogue.watch.functional", variant)
    status, report = ending(process, tmp_path)
    if OUTCOMES[variant] is not None:
        assert (status, checks(report)[0]) == (3, OUTCOMES[variant])
        return
    assert status == 0
    for kind in "sampling_rate", "sensitivity", "schedule":
        assert statuses(report)[kind] == "passed"
