import sys
from types import ModuleType

import pytest

from fdp_torch.instrument.patches import Patches, survey_modules


@pytest.mark.parametrize("is_surveyed", [False, True])
def test_every_alias_is_wrapped_and_put_back(is_surveyed, monkeypatch):
    def module(name, **names):
        made = ModuleType(name)
        vars(made).update(names)
        monkeypatch.setitem(sys.modules, name, made)
        return made

    library = module("a_library", answer=lambda: 1)
    early = module("imported_early", alias=library.answer)
    with Patches() as closed:
        closed.wrap(library, "answer", lambda original: original())
        with_old_wrapper = module("imported_under_patches", alias=library.answer)
    survey = survey_modules() if is_surveyed else None
    late = module("imported_late", alias=library.answer)

    users = [early, with_old_wrapper, late]
    with Patches() as patches:
        patches.wrap(library, "answer", lambda original: original() + 1)
        patches.wrap_aliases(survey=survey)
        assert [user.alias() for user in users] == [2, 2, 2]
    assert [user.alias() for user in users] == [1, 1, 1]
