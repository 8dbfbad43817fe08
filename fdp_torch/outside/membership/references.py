"""Training reference models with the user's function, and keeping their scores for the next audit.

What is kept of a model is one number for each record, in an .npz file that only its owner can read.
The file's name is a hash of the training function, the score, the data and the seed, so it is found
by the same audit alone, and it is used only while the files that the training read are unchanged.
It holds no weights and no record.
"""

import contextlib
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.bounds.thresholds import Floats
from fdp_torch.canaries.records.calling import device_of, is_module
from fdp_torch.errors import InputError, require_count
from fdp_torch.outside.membership.files_used import FilesUsed, FileWatch
from fdp_torch.outside.membership.fingerprint import (
    NoFingerprintError,
    fingerprint,
    fingerprint_and_texts,
)
from fdp_torch.runtime.progress import progress
from fdp_torch.runtime.seeding import derive_seed, forked_generators, seed_global_generators
from fdp_torch.storage.archives import read_archive, write_archive
from fdp_torch.storage.atomic import cannot_write

Indices = NDArray[np.intp]
Keep = bool | str | os.PathLike[str]

FORMAT_VERSION = 1
_USUAL_REFERENCES = 8
# Two models' scores count as the same within this share of their deviation over the records.
_SAME_SCORES = 1e-4
_log = logging.getLogger("fdp_torch")
# A function that counts its calls, or logs to a list, has another fingerprint once it has run. This
# leads from that one back to the first.
_before_training: dict[str, tuple[str, set[str]]] = {}


@dataclass(frozen=True)
class Training:
    """One model to train.

    Attributes:
        key: a hash of the data that it trains on and of the records that are scored.
        dataset: makes that data, if the model has to be trained.
    """

    key: str
    dataset: Callable[[], Any]


def reference_models(model: Any, reference: Any, *, can_train: bool) -> tuple[Sequence[Any], int]:
    """Those that are given, and how many to train."""
    if reference is None:
        return [], _USUAL_REFERENCES if can_train else 0
    if isinstance(reference, int | np.integer):
        if not can_train:
            raise InputError("reference is a number of models to train, but train is not given")
        return [], require_count("reference", reference)
    is_several = isinstance(reference, list | tuple | torch.nn.ModuleList)
    given = list(reference) if is_several else [reference]
    if any(each is model for each in given):
        raise InputError("the audited model is among the reference models; leave it out")
    return given, _USUAL_REFERENCES if can_train and not given else 0


def random_parts(records: int, members: int, count: int, seed: int) -> list[Indices]:
    """What each of ``count`` reference models trains on, as positions among the ``records``.

    Two in a row share the records between them, so each record is seen by half of the models. If
    the ``members`` are a third or less, the parts are smaller, to match the audited model's data.
    """
    parts = max(2, records // members)
    random = np.random.default_rng(derive_seed(seed, "reference parts"))
    found: list[Indices] = []
    while len(found) < count:
        found += np.array_split(random.permutation(records), parts)
    return found[:count]


def are_the_same(own: Floats, other: Floats) -> bool:
    """Whether two models' scores differ by rounding alone, as those of a copy do."""
    tolerance = _SAME_SCORES * np.nanstd(own)
    return bool(np.allclose(own, other, rtol=0, atol=tolerance, equal_nan=True))


def _folder(keep: Keep) -> Path | None:
    if keep is False:
        return None
    if keep is True:
        # Not the working directory, from which it could be committed or published.
        cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return Path(cache, "fdp-torch", "references") if os.path.isabs(cache) else None
    if not isinstance(keep, str | os.PathLike):
        raise InputError(f"keep must be True, False or a folder, not {type(keep).__name__}")
    return Path(keep).expanduser().absolute()


def _is_same_model(first: Any, second: Any) -> bool:
    """Also if one is the other in a wrapper, such as Opacus's."""
    if not (is_module(first) and is_module(second)):
        return first is second
    weights = set(first.parameters())
    return bool(weights) and weights == set(second.parameters())


class ReferenceTrainer:
    """Trains models one at a time, and leaves the global generators as they were.

    Args:
        train: takes a data set, and returns a new model that it has trained on it.
        scored_by: what decides how a model is scored. It is hashed with ``train``.
        keep: the folder for the scores. True is the user's cache, and False keeps nothing.
        audited: the model under audit, which ``train`` must not return.

    Attributes:
        folder: where the scores are kept; None if they are not.
        reused: how many models' scores were found there.
    """

    def __init__(
        self, train: Callable[[Any], Any], *, scored_by: object, keep: Keep, seed: int, audited: Any
    ) -> None:
        if not callable(train) or isinstance(train, torch.nn.Module):
            raise InputError(
                "train must be a function that takes a data set and returns a trained model, not "
                f"{type(train).__name__}"
            )
        self._train = train
        self._scored_by = scored_by
        self._seed = seed
        self._audited = audited
        self.folder = _folder(keep)
        self.reused = 0

    def scores(self, trainings: Sequence[Training], score: Callable[[Any], Floats]) -> Floats:
        """``score`` of each training's model: [trainings, records]."""
        recipe, texts = self._recipe()
        names = [fingerprint(FORMAT_VERSION, recipe, self._seed, each.key) for each in trainings]
        found = {name: kept for name in names if (kept := self._read(name, texts)) is not None}
        self.reused = len(found)
        missing = [position for position, name in enumerate(names) if name not in found]
        watch = FileWatch(texts)
        try:
            for position in progress(missing, "Training reference models", is_slow=True):
                name = names[position]
                with watch.watching() if self.folder else contextlib.nullcontext():
                    found[name] = self._train_and_score(trainings[position], score)
                self._write(name, found[name], watch)
        finally:
            if missing and self.folder:
                with contextlib.suppress(NoFingerprintError):
                    _before_training[fingerprint(self._train, self._scored_by)] = recipe, texts
        return np.stack([found[name] for name in names])

    def _recipe(self) -> tuple[str, set[str]]:
        """The fingerprint of the training and the score, and the strings that they hold."""
        if self.folder is None:
            return "", set()
        try:
            recipe, texts = fingerprint_and_texts(self._train, self._scored_by)
        except NoFingerprintError as error:
            self._stop_keeping(f"train or score uses a {error}, in which no change could be seen")
            return "", set()
        return _before_training.get(recipe, (recipe, texts))

    def _train_and_score(self, training: Training, score: Callable[[Any], Floats]) -> Floats:
        device = device_of(self._audited)
        devices = {device}
        if torch.cuda.is_initialized():
            # torch.manual_seed, which a training function may call, seeds them all.
            devices |= {torch.device("cuda", index) for index in range(torch.cuda.device_count())}
        with forked_generators(devices), torch.enable_grad():
            seed_global_generators(derive_seed(self._seed, "reference", training.key), device)
            model = self._train(training.dataset())
            if model is None:
                raise InputError("train returned None; it must return the model that it trained")
            if _is_same_model(model, self._audited):
                raise InputError(
                    "train returned the audited model itself, and may have trained it further; "
                    "load that model again, and let train build a new one in each call"
                )
            return score(model)

    def _read(self, name: str, texts: set[str]) -> Floats | None:
        """A file that is missing, damaged or out of date is made again."""
        if self.folder is None:
            return None
        try:
            about, arrays = read_archive(
                self.folder / f"{name}.npz", FORMAT_VERSION, ["files"], ["scores"], "delete it"
            )
            is_current = FilesUsed(**about["files"]).are_unchanged(texts)
        except (InputError, TypeError):
            return None
        return arrays["scores"] if is_current else None

    def _write(self, name: str, scores: Floats, watch: FileWatch) -> None:
        if self.folder is None:
            return
        if suffix := watch.unfound_format():
            self._stop_keeping(f"train or score names a {suffix} file that cannot be found")
            return
        about = {"files": asdict(watch.files_used())}
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_archive(self.folder / f"{name}.npz", FORMAT_VERSION, about, {"scores": scores})
        except OSError as error:
            self._stop_keeping(str(cannot_write(self.folder, error)))
        except InputError as error:
            self._stop_keeping(str(error))

    def _stop_keeping(self, reason: str) -> None:
        _log.warning("The reference models are not kept: %s", reason)
        self.folder = None
