import tempfile
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from fdp_torch.errors import InputError
from fdp_torch.storage.score_files import ReadOptions, read_labelled_file, read_score_files

SCORES = [0.5, -1.25, 3.0625]


def read_side(folder, content, **options):
    """The content as both sides, because the options apply to both files."""
    paths = [folder / "in, é.csv", folder / "out.csv"]
    for path in paths:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_score_files(*paths, ReadOptions(**options))


def read_both(folder, text, **options):
    (folder / "scores.csv").write_text(text, encoding="utf-8")
    return read_labelled_file(folder / "scores.csv", ReadOptions(**options))


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n-1.25\n3.0625",
        "SCORE \r\n5e-1\r\n\r\n−1.25\r\n+3.0625\r\n\r\n",
        "0.5\r-1.25\r3.0625\r",
        "0.5\n-1.25\n3.0625\n".encode("utf-8-sig"),
        *("score\n0.5\n-1.25\n3.0625\n".encode(code) for code in ("utf-16", "utf-16-be", "utf-32")),
        "Résultats\n0.5\n-1.25\n3.0625\n".encode("cp1252"),
        "Scores of run 3, 2024\n\nscore\n0.5\n-1.25\n3.0625\n",
        'Report\n""\nscore\n0.5\n-1.25\n3.0625\n',
        "Scores,,\n0,0.5,\n1,-1.25,\n2,3.0625,\n,,\n",
        "# sigma = 3\n# score\n0.5\n# half way\n-1.25\n3.0625\n",
        ",0\n0,0.5\n1,-1.25\n2,3.0625\n",
        ",loss\n17,0.5\n4,-1.25\n9,3.0625\n",
        "0,0.5\n1,-1.25\n2,3.0625\n",
        '"","x"\n"1",0.5\n"2",-1.25\n"3",3.0625\n',
        '"x"\n"1" 0.5\n"2" -1.25\n"3" 3.0625\n',
        '"x"\n"1" 0,5\n"2" -1,25\n"3" 3,0625\n',
        '"";"x"\n"1";0,5\n"2";-1,25\n"3";3,0625\n',
        "0,5\n-1,25\n3,0625\n",
        '"0,5"\n"-1,25"\n"3,0625"\n',
        "sep=;\nid;score\n7;0,5\n8;-1,25\n9;3,0625\n",
        "name\tvalue\na b\t0.5\nc, d\t-1.25\ne\t3.0625\n",
        "  1    0.5\n  2  -1.25\n  3 3.0625\n",
        "step,Score,norm\n5,0.5,1.5\n5,-1.25,2.5\n5,3.0625,1.5\n",
        "0.5, -1.25, 3.0625,\n",
        "0.5 -1.25 3.0625",
        "0,5;-1,25;3,0625",
        "0.5\r\n-1.25\r\n3.0625\r\n\x1a",
        "名前|score\n画像の表|0.5\nソース|-1.25\n犬|3.0625\n".encode("shift_jis"),
        "name,score\n# 1,0.5\n# a remark\n```,-1.25\n# Title,3.0625\n",
        'text,score\n"one\n\n# two, 3 4",0.5\n"5 6\n7",-1.25\n"a ""b""\nc",3.0625\n',
        "# sigma, 1.5\nname,gap\n# a,0.5\nb,-1.25\nc,3.0625\n",
        "# a,0.5\n# b,-1.25\n# c,3.0625\n",
        "score\n0.5\nscore\n-1.25\n3.0625\n",
        ",score\n0,0.5\n,0\n0,-1.25\n1,3.0625\n",
    ],
)
def test_everyday_forms_of_one_side(tmp_path, content):
    assert read_side(tmp_path, content).in_scores.tolist() == SCORES


@pytest.mark.parametrize(
    "text",
    [
        "score,member\n0.5,1\n-1.25,0\n3.0625,1\n",
        "Is Member;Loss\nTRUE;0,5\nFALSE;-1,25\nTRUE;3,0625\n",
        "0.5\tin\n-1.25\tOut\n3.0625\tIN\n",
        "1 0.5\t1\n2 -1.25\t0\n3 3.0625\t1\n",
        "0,5 in\n-1,25 out\n3,0625 in\n",
        "1.0 0.5\n0.0 -1.25\n1.0 3.0625\n",
        "# score member\n0.5 1\n-1.25 0\n3.0625 1\n",
        ",0,1\n0,0.5,1\n1,-1.25,0\n2,3.0625,1\n",
        '"score" "member"\n"1" 0.5 TRUE\n"2" -1.25 FALSE\n"3" 3.0625 TRUE\n',
        "0,member\n0.5,1\n-1.25,0\n3.0625,1\n",
        "id,0,1\n7,0.5,1\n4,-1.25,0\n9,3.0625,1\n",
        "score, member\n0.5, True\n-1.25, False\n3.0625, True\n",
        "label,member,score\n0,1,0.5\n1,0,-1.25\n0,1,3.0625\n",
        "Rows,3\nid,score,member\n1,0.5,1\n2,-1.25,0\n3,3.0625,1\n",
        "Rows: 3\nside,score\nin,0.5\nout,-1.25\nin,3.0625\n",
        "in_scores,out_scores\n0.5,-1.25\n3.0625,\n",
    ],
)
def test_everyday_forms_of_both_sides(tmp_path, text):
    data = read_both(tmp_path, text)
    assert (data.in_scores.tolist(), data.out_scores.tolist()) == ([0.5, 3.0625], [-1.25])


@pytest.mark.parametrize("delimiter", "\t,;|")
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "name", ["image {}", "run 3 part 12 row {}", "Lee, 4, 5, {}", "ids [101, 7, 8, 9, {}]"]
)
def test_names_may_hold_spaces_and_numbers(tmp_path, delimiter, header, name):
    names = [name.format(row) for row in range(3)]
    table = pd.DataFrame({"full name": names, "score": SCORES, "member": [1, 0, 1]})
    data = read_both(tmp_path, table.to_csv(sep=delimiter, header=header, index=False))
    assert (data.in_scores.tolist(), data.out_scores.tolist()) == ([0.5, 3.0625], [-1.25])


@pytest.mark.parametrize(
    ("text", "option", "value", "expected"),
    [
        ("0\n0.5\n1.5\n", "header", True, [0.5, 1.5]),
        ("0\n0.5\n1.5\n", "header", False, [0, 0.5, 1.5]),
        ("Scores\n0\n0.5\n1.5\n", "header", 2, [0.5, 1.5]),
        ("0\n3\n5\n", "header", True, [3, 5]),
        ("0\n3\n0\n", "header", False, [0, 3, 0]),
        ("2\n0.5\n1.5\n", "header", True, [0.5, 1.5]),
        ("file,0\na.png,0.5\nb.png,1.5\n", "header", True, [0.5, 1.5]),
        ("0,0\n1,1\n2,0\n", "decimal", "comma", [0, 1.1, 2]),
        ("Scores, run 3\n0,0.5\n1,1.5\n", "score_column", 2, [0.5, 1.5]),
        ("2024 results\n0.5\n1.5\n", "header", 1, [0.5, 1.5]),
        ("0,5\n1,25\n2,75\n", "decimal", "comma", [0.5, 1.25, 2.75]),
        ("0,5\n1,25\n2,75\n", "delimiter", "comma", [5, 25, 75]),
        ("x\n1,5\n2,25\n", "decimal", "comma", [1.5, 2.25]),
        ("1,234\n5,678\n", "decimal", "point", [1234, 5678]),
        ('"1,234"\n"5,678"\n', "decimal", "comma", [1.234, 5.678]),
        ("id;score\n1;1.234\n2;5.678\n", "decimal", "comma", [1234, 5678]),
        ("a,b\n0.5,1.5\n2.5,3.5\n", "score_column", "B", [1.5, 3.5]),
        ("0.5,1.5\n2.5,3.5\n", "score_column", 1, [0.5, 2.5]),
        ("score,score\n0.5,1.5\n2.5,3.5\n", "score_column", 2, [1.5, 3.5]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, text, option, value, expected):
    with pytest.raises(InputError, match=rf"in, é\.csv, line \d.*read\.{option}"):
        read_side(tmp_path, text)
    assert read_side(tmp_path, text, **{option: value}).in_scores.tolist() == expected


SERIES = pd.Series(np.random.default_rng(0).normal(size=12))


@pytest.mark.parametrize(
    "frames",
    [
        [SERIES.rename_axis("id")],
        [SERIES.rename(7)],
        [SERIES.rename(0.5)],
        [SERIES.set_axis([4, 2, 3] * 4)],
        [SERIES.set_axis(list("abc") * 4)],
        [SERIES.reset_index()],
        [SERIES[:5], SERIES[5:]],
        [SERIES[row : row + 1] for row in range(12)],
    ],
)
def test_the_header_of_an_unnamed_series_is_no_score(tmp_path, frames):
    text = "".join(frame.to_csv() for frame in frames)
    assert read_side(tmp_path, text).in_scores.tolist() == SERIES.tolist()


def test_a_repeated_header_that_could_be_a_score_is_refused(tmp_path):
    text = SERIES.to_csv(index=False) * 2
    with pytest.raises(InputError, match=r"line 1:.*read\.header"):
        read_side(tmp_path, text)
    with pytest.raises(InputError, match=r"line 14:.*header again"):
        read_side(tmp_path, text, header=1)


@pytest.mark.parametrize(
    "text", ["id,score\n1,0\n2,0.5\n", "0.0\n0.5\n", "0,cat\n0.5,cat\n", "a,b\nx,0\ny,0.5\n"]
)
def test_a_true_score_of_zero_in_the_first_row_is_kept(tmp_path, text):
    assert read_side(tmp_path, text).in_scores.tolist() == [0, 0.5]


def test_a_first_score_with_a_typographic_minus_is_no_header(tmp_path):
    assert read_side(tmp_path, "–5e-1\n1.5\n").in_scores.tolist() == [-0.5, 1.5]


def read_two(folder, first, second, **options):
    (folder / "a").write_text(first)
    (folder / "b").write_text(second)
    data = read_score_files(folder / "a", folder / "b", ReadOptions(**options))
    return [*data.in_scores, *data.out_scores]


@pytest.mark.parametrize(
    ("first", "second", "options", "message"),
    [
        ("gap,score\n0.5,9.5\n", "gap\n1.5\n", {}, "score_column=gap"),
        ("gap\n0.5\n", "gap,loss\n1.5,9.5\n", {}, "score_column=gap"),
        ("a,b\n0.5,9.5\n", "b,a\n9.5,1.5\n", {"score_column": 1}, "score_column=a"),
        ("in_scores\n0.5\n", "out_loss\n1.5\n", {}, "same quantity"),
        ("0\n0.5\n", "1.5\n2.5\n", {"header": 1}, "applies to both files"),
    ],
)
def test_sides_from_unlike_columns_are_refused(tmp_path, first, second, options, message):
    with pytest.raises(InputError, match=message):
        read_two(tmp_path, first, second, **options)


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("gap,score\n0.5,9.5\n", "gap\n1.5\n", {"score_column": "gap"}),
        ("seen_loss\n0.5\n", "id,unseen_losses\n7,1.5\n", {}),
        ("score\n0.5\n", "1.5\n", {}),
        ("score\n0.5\n", "loss\n1.5\n", {"score_column": 1}),
    ],
)
def test_the_sides_columns_may_differ_in_name(tmp_path, first, second, options):
    assert read_two(tmp_path, first, second, **options) == [0.5, 1.5]


@pytest.mark.parametrize("cell", ["NaN", "-inf", "NA", "#N/A", '""', "1e999", "1.2.3", "12_3", "?"])
@pytest.mark.parametrize("line", [1, 2, 4])
def test_a_bad_cell_is_reported_with_its_line(tmp_path, cell, line):
    lines = ["0.5", "1.5", "2.5"]
    lines.insert(line - 1, cell)
    with pytest.raises(InputError, match=f"csv, line {line}:"):
        read_side(tmp_path, "\n".join(lines))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("score\n", "no scores"),
        (bytes(range(256)), "binary"),
        ("0.5\n1.5\n".encode("utf-16")[:-1], "line 2.*not a finite number"),
        (pd.concat([SERIES, SERIES.describe()]).to_csv(), "line 16.*summary"),
        ("0,0.5,1.5,2.5\n", "row number"),
        ("1,\n2,\n3,\n", "no column seems to hold scores"),
        ("".join(f"{row}.25\n" for row in range(10)) + "47.5\n", "line 11.*total"),
        ('text\tscore\na\t0.5\n"b\t1.5\nc"\t2.5\nd\t3.5\n', "line 3.*runs on"),
        ("2.51117e-01\n" * 12 + "2.51", "line 13: the file seems cut off"),
        ("score\noops\n0.5\n1.5\n", "line 2.*'oops'"),
        ("0.5\n1.5\nscore\n2.5\n3.5\n", "line 3.*'score'"),
        ("id,score\n1,0.5\n\n2,\n3,1.5\n", "line 4.*missing"),
        ("id,score\n1,0.5\n2,1,5\n3,1.5\n4,2.5\n", "line 3.*3 cells"),
        ("id,score\n1,0.5\n2,1.5\nTotal,2.0\n", "line 4.*summary"),
        ('score,name\n0.5,"a\n1.5,b\n2.5,c\n', "line 2.*quotation"),
        ("0.5\n1.5\n2.5\n3.5\n4,5\n5.5\n6.5\n", "line 5.*decimal mark"),
        ("id\n1\n2\n", "no column seems to hold scores"),
        ("score,member\n0.5,1\n1.5,0\n", "scores=FILE"),
    ],
)
def test_a_damaged_side_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_side(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5\n1.5\n", "only one column"),
        ("score,member\n0.5,1\n1.5,1\n", "no non-members"),
        ("score,member\n0.5,1\n1.5,\n2.5,0\n", "line 3.*empty cell"),
        ("score,member\n0.5,1\n1.5,2\n", "line 3.*read.member_value"),
        ("score,held_out\n0.5,1\n1.5,0\n", "read.member_column=held_out"),
        ("score,in,out\n0.5,1,0\n1.5,0,1\n", "read.member_column"),
        (",0\n0.5,1\n1.5,0\n", "line 1.*missing"),
        (",in\n0.5,in\n1.5,out\n2.5,in\n", "line 1.*missing"),
        ("about 0.5,in\n0.5,in\n1.5,out\n", "line 1.*'about 0.5'"),
        ("0,1\n0.5,1\n1.5,0\n", "read.header"),
        ("0,0\n0.5,1\n1.5,0\n", "read.header"),
        ("in_score,out_loss\n0.5,1.5\n", "same quantity"),
        ("1,1\n0,0\n0,1\n", "read.member_column"),
    ],
)
def test_doubtful_membership_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_both(tmp_path, text)


@pytest.mark.parametrize(
    ("marks", "value"), [(("0", "1"), False), (("2.0", "1.0"), 2), (("Seen", "new"), "seen")]
)
def test_member_value(tmp_path, marks, value):
    text = f"score,kind\n0.5,{marks[0]}\n1.5,{marks[1]}\n"
    data = read_both(tmp_path, text, member_column="kind", member_value=value)
    assert (data.in_scores.tolist(), data.out_scores.tolist()) == ([0.5], [1.5])
    with pytest.raises(InputError, match="line 4"):
        read_both(tmp_path, text + "2.5,third\n", member_column=2, member_value=value)


def test_notes_say_what_was_done(tmp_path):
    assert read_both(tmp_path, "score,member\n0.5,1\n1.5,0\n").notes == ()
    notes = read_both(tmp_path, "My run\nid;score;member\n1;0,5;1\n\n2;1,5;0\n").notes
    for note, part in zip(notes, ["'My run'", "empty", "not used: 'id'", "decimal"], strict=True):
        assert part in note
    assert "copy" in read_side(tmp_path, "0.5\n1.5\n").notes[0]


def test_wrong_paths(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("0.5\n")
    for other, message in [
        (path, "both"),
        (tmp_path, "directory"),
        (path.with_stem("x"), "no such"),
    ]:
        with pytest.raises(InputError, match=message):
            read_score_files(path, other, ReadOptions())


@pytest.mark.parametrize(
    "options", [{"header": "top"}, {"decimal": 1}, {"delimiter": "x"}, {"score_column": [1]}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=f"read.{next(iter(options))}"):
        ReadOptions(**options)


def test_the_configuration_lists_every_option():
    text = (files("fdp_torch.conf") / "read" / "default.yaml").read_text()
    assert OmegaConf.to_container(OmegaConf.create(text)) == asdict(ReadOptions())


def test_a_long_table_keeps_its_order_and_line_numbers(tmp_path):
    scores = np.random.default_rng(0).normal(size=70_000)
    text = "".join(f"{score!r},{row % 2}\n" for row, score in enumerate(scores.tolist()))
    assert np.array_equal(read_both(tmp_path, text).in_scores, scores[1::2])
    with pytest.raises(InputError, match="line 70001"):
        read_both(tmp_path, text + "nan,1\n")


@settings(max_examples=400)
@given(
    scores=st.lists(st.floats(-2e3, 2e3).map(lambda x: round(x, 3)), min_size=2, max_size=6),
    delimiter=st.sampled_from(",;\t "),
    comma=st.booleans(),
    index=st.booleans(),
    header=st.sampled_from([None, "score", "x", "0"]),
    title=st.sampled_from(["", "Scores\n", "Scores, run 3\n\n"]),
)
def test_a_file_is_read_rightly_or_refused(scores, delimiter, comma, index, header, title):
    cells = [str(score) for score in scores]
    if comma and (delimiter != "," or not index):
        cells = [cell.replace(".", ",") for cell in cells]
    lines = [f"{row}{delimiter}{cell}" if index else cell for row, cell in enumerate(cells)]
    if header:
        lines.insert(0, f'""{delimiter}{header}' if index else header)
    with tempfile.TemporaryDirectory() as folder:
        try:
            outcome = read_side(Path(folder), title + "\n".join(lines)).in_scores.tolist()
        except InputError as error:
            outcome = str(error)
    assert outcome == scores or "read." in outcome


def test_the_published_scores(reference_data):
    paths = [reference_data / f"wrn_{side}_scores.csv" for side in ("in", "out")]
    data = read_score_files(*paths, ReadOptions())
    assert np.array_equal([data.in_scores, data.out_scores], [np.loadtxt(path) for path in paths])
    assert data.notes == ()
