"""The scores of a training run that has not finished, from its newest checkpoint.

The checkpoint holds the monitor's saved state. This reads the canaries' scores, the claim and the
findings from it without building a monitor, and gives them in the form of a finished run's.
"""

import contextlib
from pathlib import Path
from typing import Any

from fdp_torch.canaries.scoring import Scoreboard
from fdp_torch.errors import InputError, require_format
from fdp_torch.monitor.journal import stored_findings
from fdp_torch.monitor.migration import STATE_VERSION, naming_damage
from fdp_torch.storage.checkpoints import LATEST, PREVIOUS, DamagedFileError, load_checkpoint
from fdp_torch.storage.run_scores import RunScores


def _newest_monitor_state(directory: Path) -> dict[str, Any]:
    # A run that is training has no latest checkpoint for a moment, while it writes the next.
    for name in LATEST, PREVIOUS:
        with contextlib.suppress(DamagedFileError):
            if checkpoint := load_checkpoint(directory / name):
                return checkpoint["monitor"]
    raise InputError(
        f"the run in {directory} has not finished, and has no intact checkpoint yet; "
        "wait for one, or repeat its command to resume"
    )


def scores_so_far(directory: Path) -> RunScores:
    """The scores of the run in ``directory`` at its last saved step."""
    return scores_in(_newest_monitor_state(directory))


def scores_in(saved: dict[str, Any]) -> RunScores:
    """What scores.npz would hold for a monitor's saved state, with its ``step`` in ``about``."""
    require_format("the monitor's state", saved, STATE_VERSION, ("settings", "state"))
    with naming_damage():
        # Every version of the state has these keys.
        settings = saved["settings"]
        state = saved["state"]
        member = state["canaries"]["member"]
        board = Scoreboard(settings["score"], len(member))
        board.restore(state["scoreboard"])
        history = [list(phase) for phase in state["whole_run"]["history"]]
        found = stored_findings(state["journal"])
        claim = settings["claim"]
        if claim == {"kind": "accountant"}:
            claim = claim | {"history": history}
        about = {
            "claim": claim,
            "history": history,
            "findings": [finding.to_dict() for finding in found],
            "score": settings["score"],
            "step": state["journal"]["step"],
        }
    if not board.steps:
        raise InputError("the run has not finished, and has scored no step yet")
    scores = board.scores()
    return RunScores(scores[member].numpy(), scores[~member].numpy(), about)
