import resource

import pytest

from fdp_torch.errors import InputError
from fdp_torch.runtime import memory


def fits(size):
    try:
        memory.require_memory("9 things", size)
    except InputError:
        return False
    return True


@pytest.mark.parametrize("limited", ["", "slurm", "slurm/job"])
def test_the_limit_of_a_container_or_a_job_counts(limited, tmp_path, monkeypatch):
    (tmp_path / "slurm" / "job").mkdir(parents=True)
    (tmp_path / "slurm" / "job" / "memory.max").write_text("max\n")
    (tmp_path / limited / "memory.max").write_text("5000\n")
    (tmp_path / "own").write_text("0::/slurm/job\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUP", tmp_path / "own")
    assert [fits(5000), fits(5001)] == [True, False]


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_limit_of_the_process_counts(kind, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (5000 if asked == kind else -1, -1))
    assert [fits(5000), fits(5001)] == [True, False]
