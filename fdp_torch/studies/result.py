"""The result of a study as users get it: its trials' outcomes, and their printed forms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdp_torch.studies import text
from fdp_torch.studies.outcomes import TrialOutcomes


class StudyResult(TrialOutcomes):
    """The outcome of a study's trials. ``print`` it for a table.

    It has no verdict: it says how often an audit rejects, which may be the right answer or not.
    """

    @classmethod
    def joined(cls, parts: Sequence["StudyResult"]) -> "StudyResult":
        """Parts of one study, given in the order of their trials."""
        return replace(
            parts[0],
            violated=np.concatenate([part.violated for part in parts]),
            samples_used=np.concatenate([part.samples_used for part in parts]),
            evidence={
                name: np.concatenate([part.evidence[name] for part in parts])
                for name in parts[0].evidence
            },
        )

    def details(self) -> str:
        """The table, how soon the audits rejected, and every setting."""
        return text.study_details(self)

    def __str__(self) -> str:
        return text.study_table(self)

    def __repr__(self) -> str:
        return f"<StudyResult: {text.one_line(self)}>"

    def _repr_html_(self) -> str:
        # Imported here, so that a study in a terminal does not wait for matplotlib.
        from fdp_torch.studies.notebook import notebook_html

        return notebook_html(self)
