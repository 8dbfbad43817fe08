"""All that a further run must not reach: the user's files, the network and trackers.

`settings` gives the variables with which such a run starts, and `isolate` is called inside each of
its Python processes. Both work on any system. On Linux, `landlock` and `connections` come on top.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

from fdp_torch.instrument.isolation.diversion import Diversion
from fdp_torch.instrument.isolation.files import DivertedFiles
from fdp_torch.instrument.isolation.libraries import DivertedLibraries
from fdp_torch.instrument.isolation.overlay import Overlay
from fdp_torch.instrument.isolation.sockets import RefusedSockets
from fdp_torch.instrument.patches import Patches, Survey


def settings(folder: Path) -> dict[str, str]:
    """The environment of a further run. A tracker that is off does not wait for its server."""
    return {
        "TMPDIR": str(folder / "tmp"),
        "PYTHONDONTWRITEBYTECODE": "1",
        "GIT_OPTIONAL_LOCKS": "0",
        "WANDB_MODE": "disabled",
        "WANDB_DIR": str(folder / "tmp"),
        "MLFLOW_TRACKING_URI": f"sqlite:///{folder / 'tmp' / 'mlflow.db'}",
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
        "COMET_START_ONLINE": "0",
        "NEPTUNE_MODE": "debug",
        "CLEARML_OFFLINE_MODE": "1",
        "HF_HUB_OFFLINE": "1",
    }


def isolate(patches: Patches, folder: Path, survey: Survey | None = None) -> None:
    """Divert this process's writes into ``folder``, and refuse its connections."""
    (folder / "tmp").mkdir(exist_ok=True)
    patches.set(tempfile, "tempdir", str(folder / "tmp"))
    diversion = Diversion(patches, Overlay(str(folder)))
    DivertedFiles(diversion)
    DivertedLibraries(diversion)
    # The run's processes hand each other tensors through the sockets of multiprocessing.
    RefusedSockets(patches, own_prefixes=(str(folder), "\0listener-"))

    def disabled(original: Callable[..., object], *args: object, **kwargs: object) -> object:
        return original(*args, **kwargs | {"mode": "disabled"})

    # It reports through a process of its own, whose connections we do not see.
    patches.after_import("wandb", lambda wandb: patches.wrap(wandb, "init", disabled))
    patches.wrap_aliases(survey=survey)
