import errno
import os

import pytest

from fdp_torch.errors import InputError
from fdp_torch.storage.archives import write_archive
from fdp_torch.storage.atomic import (
    exclusive_directory,
    read_json,
    replacing,
    write_atomically,
    write_json,
)


@pytest.mark.parametrize("stage", ["fsync", "replace"])
def test_a_failed_write_leaves_only_the_earlier_version(stage, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically(tmp_path / "file", "before")
    monkeypatch.setattr(os, stage, full)
    with pytest.raises(InputError, match="file: No space left on device"):
        write_atomically(tmp_path / "file", "after")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "a", {"format_version": 1, "μ": [(float("inf"), 0.1), float("nan")]})
    assert read_json(tmp_path / "a", 1, ("μ",))["μ"] == [[None, 0.1], None]


@pytest.mark.parametrize("content", [b"", b"{", b"[]", b"\xff\xfe\x00", b'{"format_version": 1}'])
def test_damaged_json_is_named(content, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match="a is damaged"):
        read_json(tmp_path / "a", 1, ("settings",))


def test_a_directory_is_free_again_after_use(tmp_path):
    for _ in range(2):
        with (
            exclusive_directory(tmp_path / "a" / "b") as path,
            pytest.raises(InputError, match="another run"),
            exclusive_directory(path),
        ):
            pass


def test_two_writers_of_one_file_do_not_collide(tmp_path):
    with replacing(tmp_path / "file") as slow:
        slow.write(b"slow")
        write_atomically(tmp_path / "file", "quick and longer")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["slow"]


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "file"):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_the_next_run_clears_what_a_killed_one_was_writing(tmp_path):
    with replacing(tmp_path / "file"):
        (partial,) = tmp_path.iterdir()
    partial.write_text("half")
    (tmp_path / ".mine.partial").write_text("mine")
    with exclusive_directory(tmp_path):
        assert [path.name for path in tmp_path.glob(".*.partial")] == [".mine.partial"]


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize(("private", "mode"), [(True, 0o600), (False, 0o644)])
def test_a_private_file_is_so_before_its_first_byte(private, mode, usual_umask, tmp_path):
    (tmp_path / "file").write_text("before")
    with replacing(tmp_path / "file", private=private) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == mode
    assert (tmp_path / "file").stat().st_mode & 0o777 == mode


def test_archives_are_private(usual_umask, tmp_path):
    write_archive(tmp_path / "scores.npz", 1, {}, {"in_scores": [1.0]})
    assert (tmp_path / "scores.npz").stat().st_mode & 0o777 == 0o600
