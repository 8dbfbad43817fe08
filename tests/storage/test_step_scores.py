import itertools
import json
import struct
import zlib

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.storage.step_scores import StepScoreWriter

MEMBER = torch.tensor([True, False, True])


def write(path, steps, member=MEMBER):
    writer = StepScoreWriter(path)
    for step in steps:
        values = torch.full((3,), float(step))
        writer.write(step, values.numpy(), -values.numpy(), member.numpy(), member=member.numpy())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("steps", [[1], [1, 2, 3]])
def test_each_field_turns_into_a_tensor_that_is_apart_from_the_file(steps, tmp_path):
    path = tmp_path / "steps.bin"
    write(path, steps)
    content = path.read_bytes()
    stored = fdp.read_step_scores(path)
    assert torch.from_numpy(stored[-1:].residual).tolist() == [[-steps[-1]] * 3]
    for name in "step", "member", "released", "residual", "took_part":
        field = getattr(stored, name)
        assert torch.tensor(field).tolist() == field.tolist()
        torch.from_numpy(field).zero_()
    assert path.read_bytes() == content


def test_a_resumed_run_replaces_the_steps_that_it_repeats(tmp_path):
    path = tmp_path / "new" / "steps.bin"
    write(path, [1, 2, 3, 4])
    path.write_bytes(path.read_bytes()[:-5])
    assert fdp.read_step_scores(path).step.tolist() == [1, 2, 3]
    write(path, [3, 4, 5])
    stored = fdp.read_step_scores(path)
    assert stored.step.tolist() == stored.released[:, 0].tolist() == [1, 2, 3, 4, 5]
    assert stored.member.tolist() == MEMBER.tolist()


def test_another_file_is_neither_overwritten_nor_misread(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("my notes")
    with pytest.raises(fdp.InputError, match="holds something else"):
        write(path, [1])
    with pytest.raises(fdp.InputError, match="not written by fdp-torch"):
        fdp.read_step_scores(path)
    assert path.read_text() == "my notes"


def test_an_earlier_runs_steps_are_not_lost_to_a_new_run(tmp_path):
    path = tmp_path / "steps.bin"
    write(path, [1, 2])
    write(path, [1], ~MEMBER)
    write(path, [1, 2, 3])
    names = "steps.bin.1", "steps.bin.2", "steps.bin"
    assert [len(fdp.read_step_scores(tmp_path / name).step) for name in names] == [2, 1, 3]


def test_no_flipped_bit_is_read_as_a_score(tmp_path):
    path = tmp_path / "steps.bin"
    write(path, [1, 2, 3])
    content = path.read_bytes()
    first_step = content.index(b"\n") + 1 + len(MEMBER)
    for at, bit in itertools.product(range(len(content)), (1, 32)):
        path.write_bytes(content[:at] + bytes([content[at] ^ bit]) + content[at + 1 :])
        if at < first_step:
            with pytest.raises(fdp.InputError, match=r"steps\.bin (is damaged|has format version)"):
                fdp.read_step_scores(path)
            continue
        with pytest.warns(UserWarning, match=r"steps\.bin is damaged; only 2 of its 3 steps"):
            stored = fdp.read_step_scores(path)
        hit = 1 + 3 * (at - first_step) // (len(content) - first_step)
        assert stored.step.tolist() == sorted({1, 2, 3} - {hit})
        assert stored.released.tolist() == [[step] * 3 for step in stored.step]


@pytest.mark.parametrize("canaries", ['"3"', "-1", "0", "3.0", "null", "10" * 20])
def test_an_impossible_number_of_canaries_is_refused(canaries, tmp_path):
    path = tmp_path / "steps.bin"
    path.write_text(f'{{"format_version": 1, "canaries": {canaries}}}\n\1\0\1')
    with pytest.raises(fdp.InputError, match="is damaged"):
        fdp.read_step_scores(path)


def test_a_damaged_step_costs_a_resumed_run_no_other(tmp_path):
    path = tmp_path / "steps.bin"
    write(path, [1])
    second_step = path.stat().st_size
    write(path, [2, 3, 4])
    content = bytearray(path.read_bytes())
    content[second_step + 4] = 99
    path.write_bytes(content)
    write(path, [4, 5])
    with pytest.warns(UserWarning, match="only 4 of its 5"):
        assert fdp.read_step_scores(path).step.tolist() == [1, 3, 4, 5]


def test_the_steps_are_laid_out_as_documented(tmp_path):
    write(tmp_path / "steps.bin", [7])
    header, _, rest = (tmp_path / "steps.bin").read_bytes().partition(b"\n")
    members = bytes([1, 0, 1])
    assert json.loads(header) == {"format_version": 2, "canaries": 3, "crc32": zlib.crc32(members)}
    record = struct.pack("<q6f", 7, 7, 7, 7, -7, -7, -7) + members
    assert rest == members + record + struct.pack("<I", zlib.crc32(record))
