import errno
import os

import pytest

from fdp_torch.errors import InputError
from fdp_torch.storage.atomic import exclusive_directory, read_json, write_atomically, write_json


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
