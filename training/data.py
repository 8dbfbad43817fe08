"""The data sets, held whole as tensors so that they can stay on the training device."""

import hashlib
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import InputError, require_count

_KEYS = ("train_images", "train_labels", "test_images", "test_labels")
# Labels beyond this are identifiers, and a head of that size would exhaust the memory.
_MAX_CLASSES = 100_000
# Floats between 0 and 1, or standardised ones, stay this near 0 when they are cast to uint8.
_NEAR_BLACK = 4
_MAX_CHANNELS = 4


@dataclass(frozen=True, eq=False)
class Data:
    """Inputs [N, ...], and labels [N], int64 below ``classes``.

    The built-in inputs are images [N, C, H, W], float32 in [-2, 2].
    """

    train_images: Tensor
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor
    classes: int

    def to(self, device: torch.device | str) -> "Data":
        """The same data on ``device``."""
        return Data(**{key: getattr(self, key).to(device) for key in _KEYS}, classes=self.classes)

    def fingerprint(self) -> str:
        """The SHA-256 of the training records, in order.

        Normalisation never rounds, so this depends on the raw pixels and labels alone, and on
        ``classes`` if that is more than the labels need.
        """
        digest = hashlib.sha256(repr(tuple(self.train_images.shape)).encode())
        # The noise is seeded with this, and models of two sizes must not share their noise.
        if self.classes > 1 + max(self.train_labels.max(), self.test_labels.max()):
            digest.update(f"{self.classes} classes".encode())
        for tensor in (self.train_images, self.train_labels):
            for chunk in tensor.split(4096):
                digest.update(chunk.cpu().numpy().tobytes())
        return digest.hexdigest()


def load_data(
    name: str,
    path: str | Path | None,
    *,
    download: bool = True,
    per_class: int | None = None,
    classes: int | None = None,
    resuming: bool = False,
) -> Data:
    """Load ``cifar10`` from the folder ``path``, ``npz`` from the file ``path``, or ``digits``.

    Args:
        download: Fetch CIFAR-10 into the folder, unless it is there and intact.
        per_class: Keep only the first so many of CIFAR-10's training images in each class.
        classes: How many classes an .npz has. Without it, its two halves must agree on that.
        resuming: Take an .npz however odd it looks, since a run has begun on it. The caller
            checks that it is the same data.
    """
    if name == "digits":
        return _digits()
    if name not in ("cifar10", "npz"):
        raise InputError(f"data must be cifar10, digits or npz, not {name!r}")
    if not path:
        raise InputError(f"{name} data needs a location; set data.path")
    location = Path(path).expanduser()
    if name == "cifar10":
        return _cifar10(location, download, per_class)
    return _npz(location, classes, resuming)


def _from_arrays(arrays: dict[str, np.ndarray], *, full_scale: int, classes: int) -> Data:
    """Pixels [N, H, W, C] go from [0, full_scale] to [-2, 2].

    The data's own mean and deviation would be a release that no accountant has counted.
    """
    tensors = {}
    for key, array in arrays.items():
        if key.endswith("images"):
            pixels = torch.from_numpy(array.transpose(0, 3, 1, 2).astype(np.float32, order="C"))
            tensors[key] = pixels.mul_(4 / full_scale).sub_(2)
        else:
            tensors[key] = torch.from_numpy(array.astype(np.int64).reshape(-1))
    return Data(**tensors, classes=classes)


def _digits() -> Data:
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = digits.images[..., None]
    labels = digits.target
    # Every fifth image of each class: a split that no library's random numbers can change.
    test = np.zeros(len(labels), dtype=bool)
    for label in range(10):
        test[np.flatnonzero(labels == label)[4::5]] = True
    parts = (images[~test], labels[~test], images[test], labels[test])
    return _from_arrays(dict(zip(_KEYS, parts, strict=True)), full_scale=16, classes=10)


def _cifar10(folder: Path, download: bool, per_class: int | None) -> Data:
    from .cifar import read_cifar10

    images, labels, *test = read_cifar10(folder, download=download)
    if per_class is not None:
        require_count("data.per_class", per_class)
        firsts = [np.flatnonzero(labels == label)[:per_class] for label in range(10)]
        kept = np.sort(np.concatenate(firsts))
        images = images[kept]
        labels = labels[kept]
    parts = (images, labels, *test)
    return _from_arrays(dict(zip(_KEYS, parts, strict=True)), full_scale=256, classes=10)


def _npz(file: Path, classes: int | None, resuming: bool) -> Data:
    arrays = _read_npz(file)
    for split in ("train", "test"):
        images = f"{split}_images"
        labels = f"{split}_labels"
        arrays[images] = _checked_images(arrays[images], f"{images} in {file}")
        if not resuming:
            _refuse_odd_images(arrays[images], f"{images} in {file}")
        check_labels(arrays[labels], len(arrays[images]), f"{labels} in {file}")
    train = arrays["train_images"].shape[1:]
    test = arrays["test_images"].shape[1:]
    if train != test:
        raise InputError(
            f"{file} has training images of shape {train} and test images of shape {test}; "
            "give them one size"
        )
    labels_of_both = arrays["train_labels"], arrays["test_labels"]
    classes = count_classes(*labels_of_both, classes, str(file), trusts_labels=resuming)
    return _from_arrays(arrays, full_scale=256, classes=classes)


def count_classes(
    train: np.ndarray, test: np.ndarray, classes: int | None, source: str, trusts_labels: bool
) -> int:
    """The user's number of ``classes`` if it suits the labels, or else the one that they settle."""
    needed = 1 + int(max(train.max(), test.max()))
    if needed < 2:
        raise InputError(f"every label in {source} is 0; a classifier needs two classes or more")
    if classes is not None:
        require_count("data.classes", classes)
        if not needed <= classes <= _MAX_CLASSES:
            raise InputError(
                f"data.classes={classes} does not suit the labels in {source}, which go up to "
                f"{needed - 1}; number the classes from 0, with at most {_MAX_CLASSES:,} of them"
            )
    elif not trusts_labels and (doubt := _doubt(train, test)):
        raise InputError(
            f"in {source}, {doubt}; correct the labels, or if they are right, give the number of "
            "classes as data.classes"
        )
    return classes or needed


def _doubt(train_labels: np.ndarray, test_labels: np.ndarray) -> str | None:
    """Why the labels do not settle the number of classes.

    That number shows in the model, so it must not rest on one record.
    """
    train, counts = np.unique(train_labels.astype(np.int64), return_counts=True)
    test = np.unique(test_labels.astype(np.int64))
    if train[-1] != test[-1]:
        return (
            f"train_labels run from {train[0]} to {train[-1]}, "
            f"but test_labels from {test[0]} to {test[-1]}"
        )
    if len(untrained := np.setdiff1d(test, train)):
        return f"test_labels hold the class {untrained[0]}, which train_labels lack"
    tested_share = counts[np.isin(train, test)].sum() / counts.sum()
    # A test set that was drawn at random would all but never lack so much.
    if tested_share ** len(test_labels) < 1e-9:
        return f"test_labels hold only {len(test)} of the {len(train)} classes in train_labels"
    if counts[-1] == 1:
        return f"a single training image has the highest label, {train[-1]}"
    return None


def _read_npz(file: Path) -> dict[str, np.ndarray]:
    wanted = f"save the arrays {', '.join(_KEYS)} with numpy.savez"
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            arrays = {key: np.asarray(archive[key]) for key in _KEYS if key in archive.files}
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}; check data.path") from error
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{file} is no .npz of plain arrays ({error}); {wanted}") from error
    if missing := [key for key in _KEYS if key not in arrays]:
        raise InputError(f"{file} lacks {', '.join(missing)}; {wanted}")
    return arrays


def _checked_images(images: np.ndarray, where: str) -> np.ndarray:
    if images.dtype != np.uint8:
        raise InputError(
            f"{where} must be uint8 pixels from 0 to 255, not {images.dtype}; scale them to that "
            "range before casting them"
        )
    shaped = images[..., None] if images.ndim == 3 else images
    if shaped.ndim != 4 or shaped.shape[3] > _MAX_CHANNELS or shaped.size == 0:
        raise InputError(
            f"{where} must hold one image or more, as N×H×W or as N×H×W×C with up to 4 channels "
            f"last, not the shape {images.shape}"
        )
    return shaped


def _refuse_odd_images(images: np.ndarray, where: str) -> None:
    """Refuse images [N, H, W, C] that a model would take, but that nobody means to train on."""
    _, height, width, _ = images.shape
    short, long = sorted((height, width))
    if short <= _MAX_CHANNELS and long >= 8 * short:
        raise InputError(
            f"{where} are {height}×{width} pixels, so they seem to be flattened; "
            "reshape them to N×H×W×C"
        )
    # Negative floats wrap around to 255, 254, ..., so read the pixels as signed.
    signed = images.view(np.int8)
    low = signed.min(axis=(1, 2, 3))
    high = signed.max(axis=(1, 2, 3))
    black_and_white = (low == -1) & (high == 0)
    blank = (low >= -_NEAR_BLACK) & (high <= _NEAR_BLACK) & ~black_and_white
    if blank.mean() > 0.5:
        raise InputError(
            f"{where} are mostly blank: in {blank.sum():,} of {len(blank):,} every pixel is black "
            "or white, as when floats are cast to uint8; scale the pixels to 0 to 255 first"
        )


def check_labels(labels: np.ndarray, count: int, where: str) -> None:
    """Refuse all but one class number for each of ``count`` records."""
    if labels.dtype.kind not in "iub":
        raise InputError(f"{where} must be integers, not {labels.dtype}")
    if labels.shape not in ((count,), (count, 1)):
        raise InputError(
            f"{where} must hold one class number for each of the {count} records, "
            f"not the shape {labels.shape}"
        )
    low = int(labels.min())
    high = int(labels.max())
    if low < 0 or high >= _MAX_CLASSES:
        raise InputError(
            f"{where} run from {low} to {high}; number the classes from 0, "
            f"with at most {_MAX_CLASSES:,} of them"
        )
