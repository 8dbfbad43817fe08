"""Running a trial script under fdp-watch, and whether its report names the right cause."""

import re
from typing import Any

from tests.catalogue.field.trials import BUGS
from tests.catalogue.watch.forked import watched
from tests.catalogue.watch.leaks import LEAKS

# They measure a leak and name no cause.
_SCORES = ("whole_run", "one_step", "promise")


def trial(name: str, seed: int) -> tuple[int, dict[str, Any]]:
    return watched("--seed", str(seed), "-m", "tests.catalogue.watch.program", name, str(seed))


def names_the_cause(name: str, report: dict[str, Any]) -> bool:
    bug: Any = BUGS.get(name) or LEAKS[name]
    causes = [each for each in report["findings"] if each["check"] not in _SCORES]
    return any(
        each["check"] == bug.check and re.search(bug.words, each["message"]) for each in causes[:1]
    )
