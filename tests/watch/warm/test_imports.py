"""Where a script's imports end. An empty module stands in for torch."""

import subprocess
import sys
import textwrap

import pytest

RUNNER = """
import sys
from fdp_torch.instrument.as_main import run_as_main
from fdp_torch.watch.warm.imports import EndOfImports

def at_end():
    print(*(name for name in ("torch", "first", "second") if name in sys.modules))

EndOfImports(before_torch=lambda: None, at_end=at_end)
run_as_main(["train.py"])
"""

# Each has a script, its own module, and what is imported at the end of its imports.
SCRIPTS = {
    "plain": ("import torch\nimport first\nlen('')\nimport second", "", "torch first"),
    "calls before torch": ("import first\nlen('')\nimport torch\nlen('')", "", "torch first"),
    "one statement": ("import torch, first\nlen('')\nimport second", "", "torch first"),
    "a call on the same line": ("import torch; len('')\nimport first", "", "torch"),
    "definitions": ("import torch\nN = 3\ndef f(): len('')\nimport first", "", "torch first"),
    "a decorator": ("import torch\n@callable\ndef f(): ...\nimport first", "", "torch"),
    "an import that may not happen": ("import torch\nif 0:\n import first\nlen('')", "", "torch"),
    "in a function": ("def main():\n import torch\n import first\nmain()", "", "torch"),
    "by name": ("import importlib\nimportlib.import_module('torch')\nimport first", "", "torch"),
    "an own module that only defines": (
        "import own\nimport second\nlen('')",
        "import torch\nimport first\nclass Net: ...",
        "torch first second",
    ),
    "an own module that loads data": (
        "import torch\nimport own\nimport second",
        "import first\ndata = list()",
        "torch first",
    ),
    "an own module that loads data before it imports": (
        "import torch\nimport own\nimport second",
        "from os import getpid\ngetpid()\nimport first",
        "torch",
    ),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_they_end_before_the_first_call_after_torch(name, tmp_path):
    script, own, imported = SCRIPTS[name]
    files = {"train": script, "own": own, "torch": "", "first": "", "second": ""}
    for module, text in files.items():
        (tmp_path / f"{module}.py").write_text(textwrap.dedent(text))
    output = subprocess.check_output([sys.executable, "-c", RUNNER], cwd=tmp_path, text=True)
    assert output.splitlines() == [imported]
