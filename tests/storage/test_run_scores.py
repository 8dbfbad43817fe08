import numpy as np
import pytest

from fdp_torch.errors import InputError
from fdp_torch.storage.run_scores import RunScores, read_run_scores, write_run_scores

ABOUT = {"claim": {"kind": "gdp", "mu": 1.0}, "history": [[1.0, 0.5, 3]], "findings": []}
SCORES = RunScores(np.arange(3.0), np.arange(4.0), ABOUT)


def test_damage_is_refused_or_harmless(tmp_path):
    write_run_scores(tmp_path, SCORES)
    path, refused = tmp_path / "scores.npz", 0
    content = path.read_bytes()
    for at in range(0, len(content), 2):
        for damaged in content[:at], content[:at] + bytes([content[at] ^ 9]) + content[at + 1 :]:
            path.write_bytes(damaged)
            try:
                found = read_run_scores(tmp_path)
            except InputError:
                refused += 1
                continue
            assert (found.in_scores.tolist(), len(found.out_scores)) == ([0, 1, 2], 4)
            assert found.about == {"format_version": 1, **ABOUT}
    assert len(content) / 2 < refused < len(content)


def test_a_newer_format_is_refused(tmp_path):
    write_run_scores(tmp_path, RunScores(np.ones(3), np.ones(3), ABOUT | {"format_version": 2}))
    with pytest.raises(InputError, match="upgrade fdp-torch"):
        read_run_scores(tmp_path)


def test_nothing_is_unpickled(tmp_path):
    write_run_scores(tmp_path, RunScores(np.array([{}]), np.ones(3), ABOUT))
    with pytest.raises(InputError, match="damaged"):
        read_run_scores(tmp_path)
