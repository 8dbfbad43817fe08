"""The search of earlier steps' signs, against a naive one."""

import numpy as np
import pytest

from fdp_torch.monitor.checks.sign_history import SignHistory


@pytest.mark.parametrize("steps", [1, 5, 1024, 1025, 2048, 2500])
def test_the_closest_step_is_that_of_a_search_of_all_that_are_remembered(steps):
    random = np.random.default_rng(steps)
    sketches = random.choice(np.int8([-1, 1]), size=(steps, 128))
    history = SignHistory()
    for step, sketch in enumerate(sketches, start=1):
        history.remember(sketch, step)

    saved = history.saved_state()
    assert len(saved["steps"]) == min(steps, 2048)
    history = SignHistory()
    history.restore(saved)

    assert history.closest(sketches[0], steps + 1) == (1, 128)
    assert history.closest(-sketches[-1], steps + 1) == (steps, 128)
    fresh = random.choice(np.int8([-1, 1]), size=128)
    remembered = np.concatenate([sketches[:1024], sketches[-1024:]]).astype(int)
    assert history.closest(fresh, steps + 1)[1] == np.abs(remembered @ fresh).max()
