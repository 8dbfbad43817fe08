import json
from functools import partial

import pytest
import torch

from fdp_torch.runtime.user_line import is_library_file, line_of_call, line_of_error


def function_in(file, module, body):
    """``function(then)``, as if its ``body`` stood on line 2 of that file."""
    names = {"__name__": module, "torch": torch}
    exec(compile(f"def function(then):\n    return {body}", file, "exec"), names)
    return names["function"]


def caught(function, *arguments):
    with pytest.raises((RuntimeError, ValueError)) as raised:
        function(*arguments)
    # Without the frame of this file.
    return raised.value.with_traceback(raised.value.__traceback__.tb_next)


def test_a_call_is_traced_past_torch_and_other_packages():
    script = function_in("/usr/src/app/train.py", "__main__", "then()")
    package = function_in("/env/site-packages/trainer/loop.py", "trainer.loop", "then()")
    torch_from_source = function_in("/src/torch/_tensor.py", "torch._tensor", "then()")
    line = script(partial(package, partial(torch_from_source, line_of_call)))
    assert (str(line), line.function) == ("train.py:2", "function")


@pytest.mark.parametrize(
    ("file", "module", "expected"),
    [
        ("train.py", "__main__", "train.py:2"),
        ("<stdin>", "__main__", "<stdin>:2"),
        ("/env/site-packages/theirs/fit.py", "theirs.fit", "fit.py:2"),
    ],
)
def test_an_error_inside_a_layer_names_the_line_that_called_it(file, module, expected):
    program = function_in(file, module, "torch.nn.Linear(2, 2)(then)")
    assert str(line_of_error(caught(program, torch.ones(3)))) == expected


def test_an_error_within_python_or_torch_alone_has_no_line():
    assert line_of_error(caught(json.loads, "{")) is None
    assert line_of_error(caught(torch.nn.Linear(2, 2), torch.ones(3))) is None


def test_files_of_python_packages_and_ours_are_libraries():
    ours = line_of_call.__code__.co_filename
    assert all(map(is_library_file, [json.__file__, torch.__file__, ours]))
    assert not is_library_file(__file__)
    assert not is_library_file("/home/me/r-packages/train.py")
