"""CIFAR-10 through torchvision, downloaded once however many jobs ask for it."""

import contextlib
import sys
import tarfile
from http.client import HTTPException
from pathlib import Path
from pickle import UnpicklingError

import numpy as np
from torchvision.datasets import CIFAR10, cifar
from torchvision.datasets.utils import calculate_md5

from fdp_torch.errors import InputError
from fdp_torch.storage.locks import locked

# The last two come of reading a file while another job unpacks it again.
_FAILURES = (OSError, RuntimeError, HTTPException, tarfile.TarError, EOFError, UnpicklingError)


def read_cifar10(folder: Path, *, download: bool) -> list[np.ndarray]:
    """The training images [N, 32, 32, 3] and labels, then the test images and labels."""
    root = folder.parent if folder.name == CIFAR10.base_folder else folder
    # Files that are there need no lock, so their folder may be read-only.
    with contextlib.suppress(*_FAILURES):
        return _read(root)
    remedy = f"unpack a fresh copy of {CIFAR10.url} there, or use data=digits, which needs no files"
    if not download:
        raise InputError(
            f"no intact CIFAR-10 in {root} ({_damage(root)}), and downloading is turned off; "
            f"{remedy}"
        )
    try:
        root.mkdir(parents=True, exist_ok=True)
        with locked(root, name=".cifar10", wait=True):
            # Those who waited find the files intact.
            if damage := _damage(root):
                print(f"Fetching and unpacking CIFAR-10 in {root}: {damage}.", file=sys.stderr)
                # CIFAR10(download=True) overlooks batches.meta. An intact archive is used again.
                cifar.download_and_extract_archive(
                    CIFAR10.url, root, filename=CIFAR10.filename, md5=CIFAR10.tgz_md5
                )
            return _read(root)
    except _FAILURES as error:
        raise InputError(
            f"no intact CIFAR-10 in {root} ({_damage(root)}), and fetching and unpacking "
            f"{CIFAR10.filename} failed ({error}); {remedy}"
        ) from error


def _damage(root: Path) -> str | None:
    """What is wrong with the first file that is not as it was published."""
    meta = (CIFAR10.meta["filename"], CIFAR10.meta["md5"])
    for name, checksum in [*CIFAR10.train_list, *CIFAR10.test_list, meta]:
        try:
            if calculate_md5(root / CIFAR10.base_folder / name) != checksum:
                return f"{name} is damaged"
        except FileNotFoundError:
            return f"{name} is missing"
        except OSError as error:
            return f"{name} cannot be read: {error.strerror}"
    return None


def _read(root: Path) -> list[np.ndarray]:
    # The files are pickles. Torchvision opens only those with the published checksums.
    train = CIFAR10(root, train=True)
    test = CIFAR10(root, train=False)
    return [train.data, np.array(train.targets), test.data, np.array(test.targets)]
