import io

import numpy as np
import pytest
import torch

from fdp_torch.errors import InputError
from fdp_torch.storage.score_files import (
    ReadOptions,
    read_labelled_file,
    read_score_files,
    read_scores_and_labels,
)

SCORES = "0.5\n-1.25\n3.0625\n"
RANDOM = np.random.default_rng(0)
RATES = np.sort(RANDOM.random((60, 2)), axis=0)


def write(path, content):
    if isinstance(content, str):
        path.write_text(content)
    elif isinstance(content, torch.Tensor):
        torch.save(content, path)
    else:
        with path.open("wb") as file:
            np.save(file, content)
    return path


def table(header, values):
    text = io.StringIO()
    np.savetxt(text, values, delimiter=",", header=header, comments="")
    return text.getvalue()


def read(folder, scores, labels, **options):
    paths = write(folder / "scores", scores), write(folder / "labels", labels)
    return read_scores_and_labels(*paths, ReadOptions(**options))


@pytest.mark.parametrize(
    "labels",
    [
        "1\n0\n1\n",
        "+1\n-1\n+1\n",
        "1\n−1\n1\n",
        "1.0e+00\n-1.0e+00\n1.0e+00\n",
        "True\nFalse\nTrue\n",
        "member\nTRUE\nFALSE\nTRUE\n",
        "in\nout\nin\n",
        "1,0,1",
        "Report of run 3\n\nmember\nTrue\nFalse\nTrue\n",
        "True, False, True",
        "0, True\n1, False\n2, True\n",
        "id, split\n4, train\n9, test\n5, train\n",
        "0,1\n1,0\n2,1\n",
        "id,0\n0,True\n1,False\n2,True\n",
        '"y"\r\n"yes"\r\n"no"\r\n"yes"\r\n',
        ",keep\n0,True\n1,False\n2,True\n",
        "id,class,member\n4,7,1\n5,2,-1\n6,2,1\n",
        "[true, false, true]",
        np.array([1, -1, 1], np.int8),
        np.array([[True], [False], [True]]),
        torch.tensor([True, False, True]),
        torch.tensor([1.0, -1.0, 1.0]),
    ],
)
def test_labels_in_a_file_of_their_own(labels, tmp_path):
    data = read(tmp_path, SCORES, labels)
    assert (data.in_scores.tolist(), data.out_scores.tolist()) == ([0.5, 3.0625], [-1.25])


def test_each_option_applies_to_its_own_file(tmp_path):
    scores, labels = "a,b\n9.5,0.5\n8.5,1.5\n", "x,y\n1,2\n1,1\n"
    data = read(tmp_path, scores, labels, score_column="b", member_column="y", member_value=2)
    assert (data.in_scores.tolist(), data.out_scores.tolist()) == ([0.5], [1.5])


@pytest.mark.parametrize(
    ("scores", "labels", "message"),
    [
        (SCORES, "1\n0\n", "2 labels for 3 scores"),
        (SCORES, "0\n1\n0\n1\n", "4 labels for 3 scores.*header"),
        (SCORES, "1\n0\n-1\n", "'-1' marks neither"),
        (SCORES, "1\n1\n1\n", "no non-members"),
        ("1\n0\n1\n0\n", SCORES + "7.5\n", "Does it hold the scores"),
        ("id,score\n7,0.5\n9,1.5\n", "id,member\n9,1\n7,0\n", "sort both files"),
    ],
)
def test_labels_that_do_not_fit_are_refused(scores, labels, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, scores, labels)


@pytest.mark.parametrize(
    ("text", "members"),
    [("x,label\n0.5,1\n1.5,-1\n", [0.5]), ("score,label\n-1,1\n1,0\n", [-1])],
)
def test_signs_mark_membership_unless_a_column_of_ones_and_zeros_does(text, members, tmp_path):
    data = read_labelled_file(write(tmp_path / "both", text), ReadOptions())
    assert data.in_scores.tolist() == members


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (table("fpr,tpr_mean,tpr_std", np.c_[RATES, RANDOM.random(60)]), "an ROC curve"),
        (table("score,FPR,TPR", np.c_[RANDOM.random(60), RATES][:20]), "an ROC curve"),
        (RATES, "an ROC curve"),
        ("attack,auc,tpr_std,dp\nloss,0.54,0.01,True\nlira,0.61,0.02,False\n", "a summary of 2"),
        (table("epoch,train_loss,test_loss", np.c_[1:31, RANDOM.random((30, 2))]), "a summary"),
        (RANDOM.normal(size=(100, 10)), "a matrix of 100 rows and 10 columns"),
        (table("logit_0,logit_1,logit_2", RANDOM.normal(size=(100, 3))), "a matrix"),
    ],
)
def test_a_table_that_is_no_scores_is_told_so(content, kind, tmp_path):
    path, other = write(tmp_path / "table", content), write(tmp_path / "other", SCORES)
    for reader, paths in [
        (read_labelled_file, [path]),
        (read_score_files, [path, other]),
        (read_scores_and_labels, [path, other]),
    ]:
        with pytest.raises(InputError, match=f"looks like {kind}") as error:
            reader(*paths, ReadOptions())
        assert "member_column" not in str(error.value)


def test_a_column_of_many_values_is_never_suggested_as_the_membership(tmp_path):
    path = write(tmp_path / "table", table("score,norm,spread", RANDOM.random((60, 3))))
    with pytest.raises(InputError, match="none of the columns") as error:
        read_labelled_file(path, ReadOptions())
    assert "member_column" not in str(error.value)


def test_sorted_probabilities_and_a_named_column_of_a_matrix_are_scores(tmp_path):
    path = write(tmp_path / "sides", table("members,non_members", RATES))
    assert np.array_equal(read_labelled_file(path, ReadOptions()).out_scores, RATES[:, 1])
    paths = [write(tmp_path / name, RANDOM.normal(size=(20, 3))) for name in "ab"]
    assert len(read_score_files(*paths, ReadOptions(score_column=2)).in_scores) == 20


@pytest.mark.parametrize("other", [np.arange(60.0) % 2, np.arange(60.0) % 5])
def test_two_values_against_a_few_are_scores(other, tmp_path):
    paths = write(tmp_path / "a", np.arange(60.0) % 2), write(tmp_path / "b", other)
    assert np.array_equal(read_score_files(*paths, ReadOptions()).out_scores, other)
