"""The installed packages of Lightning, which is published under two names.

Opacus's data module is built on the older name, and a trainer expects callbacks of its own package.
"""

import importlib
from importlib.util import find_spec

PACKAGES = [
    importlib.import_module(name)
    for name in ("lightning.pytorch", "pytorch_lightning")
    if find_spec(name.partition(".")[0])
]
if not PACKAGES:
    raise ImportError("this callback needs Lightning: pip install 'fdp-torch[lightning]'")
