import io

import torch

from fdp_torch.monitor.journal import Journal
from fdp_torch.results.evidence import Sensitivity
from fdp_torch.results.findings import Departure, Finding, Remark, Untested
from fdp_torch.results.gaps import Code, Gap


def resumed(journal):
    torch.save(journal.saved_state(), buffer := io.BytesIO())
    later = Journal(is_live=False)
    later.restore(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    return later


def test_a_resumed_journal_gives_the_same_evidence():
    journal = Journal(is_live=False)
    journal.holds_departures = True
    journal.enter(
        Finding("clipping", 1, "first", reach=2.0, rank=1),
        Finding("sensitivity", 1, "a symptom", reach=1.5, rank=2),
        Finding("clipping", 3, "again", reach=3.0, rank=1),
        Departure("not_poisson", 4, "held back", rank=7),
        Remark("odd", "a warning", warning=True),
        Untested("update", Gap.undecided("open")),
        Untested("update", Gap.failed("it died", Code.RUN_FAILED)),
    )
    later = resumed(journal)
    assert set(later.statements()) == set(journal.statements())
    assert [(each.message, each.reach, each.rank) for each in later.findings] == [("first", 2, 1)]
    assert Sensitivity(((1, 2.0), (3, 3.0))) in later.statements()
    assert later.untested["update"].blocks_pass
    assert (later.has_fired("sensitivity"), later.has_found("sensitivity")) == (True, False)


def test_a_state_of_version_3_keeps_its_order_its_symptoms_and_its_gaps():
    journal = Journal(is_live=False)
    journal.restore(
        {
            "step": 5,
            "findings": {"update": (2, "a", None, "", None), "no_noise": (2, "b", None, "", None)},
            "explained": {"noise_scale": "no_noise"},
            "untested": {"sensitivity": "why"},
            "departures": {"not_poisson": (3, "c")},
            "notes": {},
            "warnings": {},
        }
    )
    for each in journal, resumed(journal):
        assert [finding.check for finding in each.findings] == ["update", "no_noise"]
        assert all(map(each.has_fired, ["noise_scale", "not_poisson"]))
        assert each.untested == {"sensitivity": Gap.undecided("why")}
