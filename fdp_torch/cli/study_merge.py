"""``fdp-study merge=``: join the shards of each study in a folder, and name what is lacking."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show
from fdp_torch.storage.earlier_options import flattened
from fdp_torch.studies.files import deliver_study
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.shards import Shard, Sharding


def merge_study(cuts: Sequence[Sharding], target: Path) -> None:
    """Merge one study. Of several ways in which it was cut, the most complete counts."""
    finished = {cut: cut.finished() for cut in cuts}
    sharding = max(cuts, key=lambda cut: len(finished[cut]) / cut.count)
    shards = finished[sharding]
    if len(shards) < sharding.count:
        raise InputError(_what_is_lacking(sharding, shards))
    result = StudyResult.joined([shard.result for shard in shards.values()])
    deliver_study(result, target, shards[0].command)


def _what_is_lacking(sharding: Sharding, finished: dict[int, Shard]) -> str:
    present = set(sharding.present())
    causes = [f"{sharding.path(number)} is damaged" for number in sorted(present - finished.keys())]
    if not finished:
        return f"{'; '.join(causes)}. Repeat the command of that study"
    unfinished = [number for number in range(sharding.count) if number not in finished]
    first = next(iter(finished.values()))
    device = first.result.settings["device"]
    if missing := ", ".join(str(number) for number in unfinished if number not in present):
        causes.append(f"the study on {device} lacks shard {missing} of {sharding.count}")
    rest = [f"output_dir={sharding.directory}", f"shard={','.join(map(str, unfinished))}"]
    words = shlex.split(first.command)
    if not any(word.startswith("device=cuda") for word in words):
        # Left to itself, another machine may choose the other kind of device.
        words = [word for word in words if not word.startswith("device=")] + [f"device={device}"]
    if len(unfinished) > 1:
        rest.append("--multirun")
    return f"{'; '.join(causes)}. To finish, run: {shlex.join([*words, *rest])}"


def how_they_differ(studies: Sequence[dict[str, Any]]) -> list[str]:
    """Each setting on which the studies disagree, as ``device (cpu, cuda)``."""
    flat = [
        flattened(settings | {"claims": " and ".join(each["label"] for each in settings["claims"])})
        for settings in studies
    ]
    lines = []
    for name in sorted({name for settings in flat for name in settings}):
        values = sorted({str(settings[name]) for settings in flat if name in settings})
        if len(values) > 1:
            lines.append(f"{name} ({', '.join(values)})")
    return lines


def merge_folder(source: Path, target: Path) -> None:
    """Merge every complete study, then name what the others lack."""
    studies: dict[str, list[Sharding]] = {}
    for sharding in Sharding.found_in(source):
        studies.setdefault(sharding.digest, []).append(sharding)
    if not studies:
        raise InputError(f"no shards in {source}; merge= takes the output_dir of a sharded study")
    known = [cut.begun_with for cuts in studies.values() for cut in cuts if cut.begun_with]
    if differing := how_they_differ(known):
        show(f"{source} holds {len(studies)} studies, which differ in {'; '.join(differing)}.")
    problems = []
    for digest, cuts in studies.items():
        try:
            merge_study(cuts, target / digest if len(studies) > 1 else target)
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n       ".join(problems))
