import errno
import hashlib
import pickle
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import Mock
from urllib.error import URLError

import numpy as np
import pytest
import torch
from torchvision.datasets import CIFAR10, cifar
from torchvision.datasets.utils import download_and_extract_archive

from fdp_torch.errors import InputError
from fdp_torch.training.data import load_data

PIXELS = np.random.default_rng(0).integers(256, size=(12, 3, 32, 32), dtype=np.uint8)
LABELS = np.arange(12) % 10
ARRAYS = {
    "train_images": PIXELS[:10].transpose(0, 2, 3, 1),
    "train_labels": LABELS[:10],
    "test_images": PIXELS[10:].transpose(0, 2, 3, 1),
    "test_labels": LABELS[10:],
}


@pytest.fixture(autouse=True)
def download(monkeypatch):
    fetch = Mock(side_effect=URLError("no route"))
    monkeypatch.setattr(cifar, "download_and_extract_archive", fetch)
    return fetch


@pytest.fixture
def cifar_folder(tmp_path, monkeypatch):
    """Six batches of two images in CIFAR-10's layout, with checksums to match."""
    folder = tmp_path / "cifar" / CIFAR10.base_folder
    folder.mkdir(parents=True)

    def write(name, content):
        (folder / name).write_bytes(pickle.dumps(content))
        return hashlib.md5((folder / name).read_bytes()).hexdigest()

    names = [name for name, _ in CIFAR10.train_list + CIFAR10.test_list]
    batches = zip(names, PIXELS.reshape(6, 2, 3072), LABELS.reshape(6, 2).tolist(), strict=True)
    files = [(name, write(name, {"data": rows, "labels": kinds})) for name, rows, kinds in batches]
    checksum = write("batches.meta", {"label_names": list("abcdefghij")})
    monkeypatch.setattr(CIFAR10, "train_list", files[:5])
    monkeypatch.setattr(CIFAR10, "test_list", files[5:])
    monkeypatch.setattr(CIFAR10, "meta", CIFAR10.meta | {"md5": checksum})
    return folder


@pytest.fixture
def load_npz(tmp_path):
    def load(classes=10, resuming=False, **changes):
        arrays = {key: value for key, value in (ARRAYS | changes).items() if value is not None}
        np.savez(tmp_path / "data.npz", **arrays)
        return load_data("npz", tmp_path / "data.npz", classes=classes, resuming=resuming)

    return load


def assert_holds_the_pixels(data):
    images = torch.cat([data.train_images, data.test_images])
    labels = torch.cat([data.train_labels, data.test_labels])
    torch.testing.assert_close(images, torch.tensor(PIXELS).float() / 64 - 2, rtol=0, atol=0)
    torch.testing.assert_close(labels, torch.tensor(LABELS))
    assert (len(data.train_labels), data.classes) == (10, 10)


def test_cifar10_from_a_local_folder(cifar_folder, download):
    assert_holds_the_pixels(load_data("cifar10", cifar_folder.parent))
    assert_holds_the_pixels(load_data("cifar10", str(cifar_folder), download=False))
    download.assert_not_called()
    assert list(cifar_folder.parent.iterdir()) == [cifar_folder]


def test_cifar10_can_be_cut_to_the_first_of_each_class(cifar_folder, monkeypatch):
    monkeypatch.setattr(CIFAR10, "train_list", CIFAR10.train_list + CIFAR10.test_list)
    data = load_data("cifar10", cifar_folder, per_class=1)
    assert torch.equal(data.train_images, load_data("cifar10", cifar_folder).train_images[:10])
    with pytest.raises(InputError, match=r"data\.per_class must be"):
        load_data("cifar10", cifar_folder, per_class=0)


@pytest.fixture
def served_cifar10(cifar_folder, download, tmp_path, monkeypatch):
    """Real downloads, from a slow server on this machine."""
    archive = Path(shutil.make_archive(tmp_path / "served", "gztar", cifar_folder.parent))
    content, download.side_effect = archive.read_bytes(), download_and_extract_archive

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            time.sleep(0.3)
            self.wfile.write(content)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(CIFAR10, "url", f"http://127.0.0.1:{server.server_port}/cifar")
        monkeypatch.setattr(CIFAR10, "tgz_md5", hashlib.md5(content).hexdigest())
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield download
        server.shutdown()


@pytest.mark.parametrize("flock", [True, False], ids=["flock", "no flock"])
def test_jobs_that_start_at_once_download_cifar10_once(
    flock, served_cifar10, tmp_path, monkeypatch
):
    if not flock:
        monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(errno.ENOLCK, "no locks")))
    # What a job left that was killed while it downloaded.
    (tmp_path / "new").mkdir()
    (tmp_path / "new" / CIFAR10.filename).write_bytes(b"the first half")
    with ThreadPoolExecutor(4) as jobs:
        for data in jobs.map(load_data, ["cifar10"] * 4, [tmp_path / "new"] * 4):
            assert_holds_the_pixels(data)
    served_cifar10.assert_called_once()


@pytest.mark.parametrize("name", ["data_batch_5", "test_batch", "batches.meta"])
@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_a_harmed_cifar10_file_is_fetched_again(name, fault, cifar_folder, served_cifar10, capsys):
    (cifar_folder.parent / CIFAR10.filename).write_bytes(b"a damaged archive")
    (cifar_folder / name).unlink()
    if fault == "damaged":
        (cifar_folder / name).write_bytes(b"half")
    with pytest.raises(InputError, match=f"{name} is {fault}.*turned off"):
        load_data("cifar10", cifar_folder, download=False)
    assert_holds_the_pixels(load_data("cifar10", cifar_folder))
    assert f"{name} is {fault}" in capsys.readouterr().err


def test_a_download_that_arrives_damaged_is_not_unpacked(served_cifar10, tmp_path, monkeypatch):
    monkeypatch.setattr(CIFAR10, "tgz_md5", "0" * 32)
    with pytest.raises(InputError, match=r"tar\.gz failed.*corrupted"):
        load_data("cifar10", tmp_path / "new")
    assert not (tmp_path / "new" / CIFAR10.base_folder).exists()


def test_cifar10_offline(tmp_path):
    with pytest.raises(InputError, match=r"no route.*unpack .*cifar-10-python\.tar\.gz"):
        load_data("cifar10", tmp_path)


@pytest.mark.parametrize("name", ["data_batch_3", "test_batch", "batches.meta"])
def test_an_altered_cifar10_file_is_never_unpickled(cifar_folder, monkeypatch, name):
    (cifar_folder / name).write_bytes(pickle.dumps("altered"))
    load = Mock(wraps=pickle.load)
    monkeypatch.setattr(pickle, "load", load)
    with pytest.raises(InputError, match="no intact CIFAR-10"):
        load_data("cifar10", cifar_folder, download=False)
    assert not any(call.args[0].name.endswith(name) for call in load.call_args_list)


def test_npz(load_npz, device):
    assert_holds_the_pixels(load_npz())
    assert_holds_the_pixels(load_npz(train_labels=LABELS[:10, None].astype(np.uint8)))
    grey = load_npz(train_images=PIXELS[:10, 0], test_images=PIXELS[10:, 0]).to(device)
    assert grey.train_images.shape == (10, 1, 32, 32)
    assert grey.test_labels.device.type == device.type


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"test_labels": None}, "lacks test_labels"),
        ({"train_images": ARRAYS["train_images"] / 255}, "uint8 pixels.*not float64"),
        ({"train_images": PIXELS[:10]}, "channels last"),
        ({"train_images": PIXELS[:10].reshape(10, -1)}, "N×H×W"),
        ({"test_images": ARRAYS["test_images"][:0]}, "one image or more"),
        ({"test_images": ARRAYS["test_images"][:, :8]}, "one size"),
        ({"train_labels": LABELS[:9]}, "each of the 10 records"),
        ({"train_labels": LABELS[:10] / 2}, "integers"),
        ({"train_labels": LABELS[:10] - 1}, "from -1 to 8"),
        ({"test_labels": np.array([0, 10**9])}, "number the classes from 0"),
        ({"train_labels": LABELS[:10] * 0, "test_labels": LABELS[10:] * 0}, "two classes"),
        ({"train_labels": LABELS[:10].astype(object)}, "plain arrays"),
    ],
)
def test_refuses_bad_arrays(load_npz, changes, message):
    with pytest.raises(InputError, match=message):
        load_npz(**changes)


IMAGES = np.random.default_rng(1).integers(256, size=(60, 8, 8, 3), dtype=np.uint8)
CLASSES = np.arange(60) % 3
HALVES = {
    "train_images": IMAGES,
    "test_images": IMAGES,
    "train_labels": CLASSES,
    "test_labels": CLASSES,
}
STRAY = np.r_[CLASSES[1:], 255]


def both(images):
    return {"train_images": images, "test_images": images}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (both((IMAGES / 255).astype(np.uint8)), "train_images in .* blank"),
        ({"test_images": IMAGES * 0}, "test_images in .* blank"),
        (both(((IMAGES - 128.0) / 50).astype(int).astype(np.uint8)), "blank"),
        (both(np.r_[IMAGES[:1], IMAGES[1:] * 0]), "59 of 60"),
        (both(IMAGES.reshape(60, 64, 3)), "flattened"),
        (both(IMAGES.reshape(60, 3, 64)), "flattened"),
        (both(IMAGES.reshape(60, 1, 192, 1)), "flattened"),
        ({"test_labels": CLASSES + 1}, "from 0 to 2, but test_labels from 1 to 3"),
        ({"train_labels": CLASSES + 1}, "from 1 to 3, but test_labels from 0 to 2"),
        ({"train_labels": STRAY}, "from 0 to 255"),
        ({"train_labels": STRAY, "test_labels": STRAY}, "a single training image"),
        ({"train_labels": CLASSES // 2 * 2}, "class 1, which train_labels lack"),
        ({"test_labels": CLASSES * 0 + 2}, "only 1 of the 3 classes"),
    ],
)
def test_data_that_nobody_means_is_refused_unless_a_run_began_on_it(load_npz, changes, message):
    arrays = HALVES | changes
    with pytest.raises(InputError, match=message):
        load_npz(classes=None, **arrays)
    largest = max(arrays["train_labels"].max(), arrays["test_labels"].max())
    assert load_npz(classes=None, resuming=True, **arrays).classes == largest + 1


@pytest.mark.parametrize(
    "changes",
    [
        {},
        both((IMAGES > 200).astype(np.uint8) * 255),
        both(IMAGES // 16),
        both(np.r_[IMAGES[:50], IMAGES[50:] * 0]),
        both(IMAGES[:, :4]),
        {"train_labels": CLASSES // 2 + 1, "test_labels": CLASSES % 2 + 1},
        {"test_images": IMAGES[:2], "test_labels": CLASSES[1:3]},
    ],
)
def test_unusual_but_sound_data_is_taken(load_npz, changes):
    assert load_npz(classes=None, **HALVES | changes).classes == 3


@pytest.mark.parametrize("label", [0, 2, 3, 99])
def test_no_training_record_sets_the_number_of_classes(load_npz, label):
    arrays = HALVES | {"train_labels": np.r_[label, CLASSES[1:]]}
    assert load_npz(classes=100, **arrays).classes == 100
    if label < 3:
        assert load_npz(classes=None, **arrays).classes == 3
    else:
        with pytest.raises(InputError, match=r"data\.classes"):
            load_npz(classes=None, **arrays)


@pytest.mark.parametrize("classes", [9, 10**6, 10.5, "ten"])
def test_a_number_of_classes_that_does_not_suit_is_refused(load_npz, classes):
    with pytest.raises(InputError, match=r"data\.classes"):
        load_npz(classes=classes)


def test_more_classes_than_the_labels_need_change_the_fingerprint(load_npz):
    prints = [load_npz(classes=classes, **HALVES).fingerprint() for classes in (None, 3, 4, 5)]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 3


def test_refuses_bad_names_and_files(tmp_path):
    (tmp_path / "text.npz").write_text("not an archive")
    for name, path, message in [
        ("mnist", None, "cifar10, digits or npz"),
        ("npz", None, "set data.path"),
        ("npz", tmp_path / "absent.npz", "cannot read"),
        ("npz", tmp_path, "cannot read"),
        ("npz", tmp_path / "text.npz", "numpy.savez"),
    ]:
        with pytest.raises(InputError, match=message):
            load_data(name, path)


def test_the_fingerprint_follows_the_training_records_alone(load_npz):
    original = load_npz().fingerprint()
    assert load_npz(test_labels=np.array([4, 4])).fingerprint() == original
    altered = ARRAYS["train_images"].copy()
    altered[9, 31, 31, 2] ^= 1
    assert load_npz(train_images=altered).fingerprint() != original
    assert load_npz(train_labels=LABELS[:10][::-1]).fingerprint() != original


def test_digits_have_a_fixed_stratified_split():
    data = load_data("digits", None)
    assert data.train_images.shape == (1442, 1, 8, 8)
    assert data.test_images.shape == (355, 1, 8, 8)
    assert (data.train_labels.bincount() // 4 - data.test_labels.bincount()).abs().max() <= 1
    # Checkpoints hold this, so it must not change between releases or machines.
    assert data.fingerprint().startswith("284c7aa45c81bd7c")


def test_real_cifar10_images_come_out_near_unit_scale(reference_data):
    data = load_data("npz", reference_data / "cifar10_subset.npz")
    assert data.train_images.shape == (10_000, 3, 32, 32)
    assert data.train_images.std().item() == pytest.approx(1, abs=0.1)
