"""What all parts of the reproduction share: the settings, finished studies and the output."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from matplotlib.figure import Figure

from fdp_torch.claims import Claim
from fdp_torch.sequential.method import Method
from fdp_torch.storage.atomic import write_atomically
from fdp_torch.studies.figures import save_figure
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.sampling import Mechanism
from fdp_torch.studies.shards import settings_digest
from fdp_torch.studies.study import Study


@dataclass
class Workbench:
    """Runs each study once, however many tables use it.

    Attributes:
        scores: the authors' (in, out) scores, if they were given.
        tables: the Markdown written so far, by name.
    """

    directory: Path
    trials: int
    seed: int
    device: torch.device
    scores: tuple[object, object] | None
    tables: dict[str, str] = field(default_factory=dict)
    _finished: dict[str, StudyResult] = field(default_factory=dict)

    def study(
        self, mechanism: Mechanism, method: Method, claims: Sequence[Claim] = ()
    ) -> StudyResult:
        study = Study(
            mechanism, claims, method=method, trials=self.trials, seed=self.seed, device=self.device
        )
        key = settings_digest(study.settings)
        if key not in self._finished:
            self._finished[key] = study.run()
        return self._finished[key]

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Print a table and write it to ``name.md``."""
        cells = [header, *rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        text = "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in cells)
        self.tables[name] = text
        write_atomically(self.directory / f"{name}.md", text)
        print(f"\n{name}.md\n\n{text}", flush=True)

    def figure(self, name: str, figure: Figure, *, dpi: int = 130) -> None:
        save_figure(figure, self.directory / f"{name}.png", dpi=dpi)
        print(f"{name}.png", flush=True)
