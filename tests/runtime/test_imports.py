import gc
import weakref

import pytest

from fdp_torch.runtime.imports import without_collections


class Cycle:
    def __init__(self):
        self.itself = self


def test_garbage_from_the_block_is_still_collected_later():
    with without_collections():
        assert not gc.isenabled()
        garbage = weakref.ref(Cycle())
    assert gc.isenabled()
    gc.collect()
    assert garbage() is None


def test_a_failed_import_leaves_the_collector_on():
    with pytest.raises(ImportError), without_collections():
        raise ImportError
    assert gc.isenabled()


def test_the_programs_own_choices_stay():
    gc.freeze()
    try:
        with without_collections():
            pass
        assert gc.get_freeze_count() > 0
        gc.disable()
        with without_collections():
            pass
        assert not gc.isenabled()
    finally:
        gc.unfreeze()
        gc.enable()
