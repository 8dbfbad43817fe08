"""Writes the stored examples: ``python -m tests.formats.make_examples``.

Once a format is released, its examples stand for users' files. Give a new version a new folder.
"""

import shutil
import tempfile
from pathlib import Path

from tests.commands import interrupted, train

EXAMPLES = Path(__file__).parent / "format_1"
NEWEST = EXAMPLES.with_name("format_2")
RUN = "training.batch_size=300 training.momentum=0.5 audit.look_every=2 audit.stream_scores=true"


def _keep(directory, folder, *names):
    (NEWEST / folder).mkdir(parents=True, exist_ok=True)
    for name in names:
        shutil.copy(Path(directory, name), NEWEST / folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        interrupted(RUN, into=directory)
        _keep(
            directory, "interrupted", "run.json", "checkpoint.pt", "step_scores.bin", "status.json"
        )
        train(RUN, into=directory)
        _keep(directory, "finished", "report.json", "scores.npz", "weights.npz")
