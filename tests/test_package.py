import ast
import subprocess
import sys
from pathlib import Path

import fdp_torch

LIBRARY = Path(fdp_torch.__file__).parent


def imported_names(path):
    """Every absolute dotted name that a file imports, also inside functions."""
    package = ["fdp_torch", *path.relative_to(LIBRARY).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = package[: len(package) + 1 - node.level] if node.level else []
            module = [*parent, *filter(None, [node.module])]
            yield from (".".join([*module, alias.name]) for alias in node.names)


def test_import_loads_no_heavy_dependency():
    command = [sys.executable, "-c", "import sys, fdp_torch; print(*sys.modules)"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "fdp_torch.sequential.engine" in loaded
    assert not loaded & {"opacus", "torchvision", "hydra", "matplotlib", "fdp_torch.training"}


def test_the_library_never_imports_training():
    imports = [(path, name) for path in LIBRARY.rglob("*.py") for name in imported_names(path)]
    assert (LIBRARY / "__init__.py", "fdp_torch.errors.InputError") in imports
    forbidden = "training.", "fdp_torch.training."
    assert not [entry for entry in imports if f"{entry[1]}.".startswith(forbidden)]


def test_every_exported_name_exists():
    assert not [name for name in fdp_torch.__all__ if not hasattr(fdp_torch, name)]
