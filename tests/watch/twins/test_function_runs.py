"""The further calls of audit_pipeline leave the caller's process, files and devices alone."""

import functools
import io
import logging
import multiprocessing
import os
import socket
import sqlite3
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from sklearn.cluster import KMeans

import fdp_torch as fdp
from fdp_torch.instrument.isolation import connections, inherited, landlock
from fdp_torch.watch import function
from tests.watch.commands import in_clean_process

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
audit = functools.partial(fdp.audit_pipeline, data=np.arange(40.0), seed=0)


@pytest.fixture(params=["this kernel", "an old kernel"])
def any_kernel(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if request.param == "an old kernel":
        monkeypatch.setattr(landlock, "version", lambda: 0)
        monkeypatch.setattr(connections, "can_be_guarded", lambda: False)


def test_files_that_were_open_before_see_one_call(any_kernel, tmp_path):
    (tmp_path / "lines").write_text("first\nsecond\n")
    database = sqlite3.connect("runs.db")
    database.execute("create table runs (size)")
    log = logging.Logger("own")
    log.addHandler(logging.FileHandler("eager.log"))
    log.addHandler(logging.FileHandler("lazy.log", delay=True))
    with open("lines", "rb", buffering=0) as source, open("notes", "w+") as notes:
        notes.write("buffered;")

        def fit(data):
            with database:
                database.execute("insert into runs values (?)", [len(data)])
            log.warning("fitted")
            print("fitted", file=notes, flush=True)
            assert source.readline() == b"first\n"
            return database.execute("select count(*) from runs").fetchone()

        audit(fit).assert_passed()
    assert database.execute("select * from runs").fetchall() == [(40,)]
    texts = [(tmp_path / name).read_text() for name in ("eager.log", "lazy.log", "notes")]
    assert texts == ["fitted\n", "fitted\n", "buffered;fitted\n"]
    assert sorted(os.listdir()) == ["eager.log", "lazy.log", "lines", "notes", "runs.db"]


def test_shared_memory_and_maps_see_one_call(any_kernel):
    mapped = np.memmap("counts", mode="w+", shape=1, dtype=int)
    shared = torch.zeros(1).share_memory_()
    value = multiprocessing.Value("i", 0)

    def fit(data):
        assert mapped[0] == shared[0] == value.value == 0
        mapped[0] = shared[0] = value.value = 1
        return len(data)

    audit(fit).assert_passed()
    assert np.fromfile("counts", dtype=int).tolist() == [1]


def test_the_map_of_an_open_device_is_left_alone(monkeypatch):
    """A process that has begun CUDA has such maps, and they cannot be made private."""
    changed = []
    for name in "_map_privately", "_copy_in_place":
        monkeypatch.setattr(inherited, name, lambda start, *_: changed.append(start))
    with open(os.devnull, "r+b") as device:
        inode = os.fstat(device.fileno()).st_ino
        maps = f"1000-2000 rw-s 0 0:5 {inode} {os.devnull}\n3000-4000 rw-s 0 0:5 1 {__file__}"
        monkeypatch.setattr(inherited.Path, "read_bytes", lambda _: maps.encode())
        inherited.unshare_memory()
    assert changed == [0x3000]


def test_a_child_that_cannot_be_set_apart_never_calls_fit_and_says_so(monkeypatch, tmp_path):
    def fit(data, lock=threading.Lock()):  # noqa: B008
        with open(tmp_path / "calls", "a") as calls:
            return calls.write("called")

    monkeypatch.setattr(inherited, "detach", lambda _: 1 / 0)
    assert "it could not be set apart: ZeroDivisionError" in audit(fit).doubt
    assert (tmp_path / "calls").read_text() == "called"


def test_an_open_connection_carries_one_call_and_the_report_says_why_no_more(any_kernel):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        report = audit(lambda data: ours.send(b"."))
        assert theirs.recv(100) == b"."
    assert "cannot be pickled" in report.doubt


def test_the_callers_state_is_that_after_one_call(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    log = logging.Logger("own")
    calls = []

    def fit(data):
        if not log.handlers:
            log.addHandler(logging.StreamHandler())
        log.warning("fitted")
        calls.append(len(data))
        return len(calls)

    audit(fit).assert_passed()
    assert (calls, stream.getvalue()) == ([40], "fitted\n")
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_table_with_a_cache_on_disk_keeps_no_made_up_rows(any_kernel):
    import datasets

    datasets.Dataset.from_dict({"x": list(range(8))}).save_to_disk("public")

    def fit(data):
        table = datasets.load_from_disk("public")
        return table.map(lambda row: {"x": row["x"] + data.max()}, keep_in_memory=False)["x"][0]

    assert audit(fit).violated
    assert len([name for name in os.listdir("public") if name.startswith("cache")]) == 1


def test_a_crash_in_a_further_call_spares_the_caller():
    def fit(data):
        if data.max() > 39:
            os.kill(os.getpid(), 9)
        return data.mean()

    assert audit(fit).violated


def test_a_call_that_never_ends_is_stopped():
    caller = os.getpid()

    def fit(data, lock=threading.Lock()):  # noqa: B008
        while os.getpid() != caller:
            time.sleep(0.01)
        return len(data)

    assert "took more than 0.3 seconds; raise timeout=" in audit(fit, timeout=0.3).doubt


def test_threads_of_openmp_that_have_run_do_not_stop_a_forked_call():
    @in_clean_process
    def _():
        import threadpoolctl

        def fit(data, lock=threading.Lock()):  # noqa: B008
            torch.set_num_threads(2)
            KMeans(2, n_init=1, max_iter=2, random_state=0).fit(np.arange(4000.0)[:, None])
            return torch.ones(10**6).exp().sum() * len(data)

        threadpoolctl.threadpool_limits(2, "openmp")
        fit([])
        audit(fit).assert_passed()


POOL = ThreadPoolExecutor(1)


def by_the_pool(data):
    return POOL.submit(len, data).result()


@pytest.mark.slow
def test_a_call_that_waits_for_the_callers_thread_moves_to_a_new_process(monkeypatch):
    monkeypatch.setattr(function, "MOST_IDLE_SECONDS", 0.5)
    by_the_pool([])
    audit(by_the_pool).assert_passed()
