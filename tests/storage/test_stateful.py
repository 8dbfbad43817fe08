import pytest

from fdp_torch.storage.stateful import Stateful


class Renamed(Stateful):
    _saved = ("_steps", ("_virtual_canaries", "followers"))

    def __init__(self, steps=0, virtual_canaries=None):
        self._steps = steps
        self._virtual_canaries = virtual_canaries


def test_a_renamed_attribute_keeps_its_stored_key():
    state = Renamed(3, [1, 2]).saved_state()
    assert state == {"steps": 3, "followers": [1, 2]}
    restored = Renamed()
    restored.restore(state)
    assert vars(restored) == {"_steps": 3, "_virtual_canaries": [1, 2]}


def test_the_attributes_name_is_no_key():
    with pytest.raises(KeyError, match="followers"):
        Renamed().restore({"steps": 3, "virtual_canaries": []})
