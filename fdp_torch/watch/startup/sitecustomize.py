"""Starts fdp-watch's part in each Python process of a watched command.

Any Python that the command starts reads this file, so it keeps to what old versions have.
"""

import importlib
import importlib.util
import os
import sys

# Both as in ../run_files.py, which this Python may not be able to import.
_FURTHER = "FDP_WATCH_FURTHER_RUN"
_NOT_DIVERTED = "fdp-watch: this further run's files cannot be diverted here, so it ends."


def _import_by_path(package: str) -> None:
    """A launcher may have an environment of its own. The diversion needs no other package."""
    spec = importlib.util.spec_from_file_location("fdp_torch", os.path.join(package, "__init__.py"))
    assert spec is not None
    assert spec.loader is not None
    sys.modules["fdp_torch"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["fdp_torch"])


def _start() -> None:
    here = os.path.dirname(__file__)
    sys.path[:] = [entry for entry in sys.path if entry != here]
    # The installation may have a module of this name, which this one has hidden.
    own = sys.modules.pop(__name__)
    try:
        importlib.import_module(__name__)
    except ImportError:
        sys.modules[__name__] = own
    finally:
        _join(os.path.dirname(os.path.dirname(here)))


def _join(package: str) -> None:
    is_further = _FURTHER in os.environ
    try:
        if is_further and importlib.util.find_spec("fdp_torch") is None:
            _import_by_path(package)
        from fdp_torch.watch import child, run_files

        member = child.joined()
        link = os.environ.pop(run_files.WARM_LINK, None)
        if link is None:
            member.await_torch()
        else:
            from fdp_torch.watch.warm.server import Server

            Server(int(link), member)
    except Exception:
        # Python would print the error and run the script all the same.
        if is_further:
            os.write(2, (_NOT_DIVERTED + "\n").encode())
            os._exit(1)


if __name__ == "sitecustomize":
    _start()
