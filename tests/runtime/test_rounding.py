import decimal
import math

import numpy as np
import pytest

from fdp_torch.runtime.rounding import round_down, round_nearest, round_up


@pytest.mark.parametrize("options", [{}, {"digits": 2}, {"decimals": 2}])
def test_a_printed_bound_still_holds_and_is_close(options):
    random = np.random.default_rng(0)
    values = random.choice([-1, 1], 2000) * 10 ** random.uniform(-12, 12, 2000)
    for value in values:
        low = float(round_down(value, **options))
        high = float(round_up(value, **options))
        assert low <= value <= high
        assert float(round_nearest(value, **options)) in (low, high)
        assert high - low <= max(0.1 * abs(value), 0.0101)


@pytest.mark.parametrize("value", [0.29, 0.1 + 0.2, 8.0, 100.0, 1.1, np.float32(0.5)])
def test_a_round_number_gains_and_loses_no_digit(value):
    assert round_up(value) == round_down(value) == f"{value:g}"


def test_extremes():
    assert round_up(9.999) == "10"
    assert round_up(1e-300, decimals=2) == "0.01"
    assert round_down(0.0, decimals=2) == "0.00"
    assert round_down(1.239e300) == "1.23e+300"
    assert round_up(math.inf) == "∞"
    assert round_up(math.nan) == "nan"


def test_the_programs_own_decimal_context_has_no_say():
    with decimal.localcontext(prec=1):
        assert round_up(8.1231) == "8.13"
