"""To a script, a fork of the warm process is a new process. Where it would not be, it gets one."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

from fdp_torch.instrument import processes
from fdp_torch.instrument.forking import Forked
from fdp_torch.watch import scratch
from fdp_torch.watch.command_runs import CommandRuns
from fdp_torch.watch.launcher import Launcher, confines_programs
from tests.watch.commands import Idle, in_clean_process

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not confines_programs(), reason="needs Linux")]

HEAD = "import os, sys\nfirst_pid = os.getpid()\n"
TAIL = """
is_fork = os.getpid() != first_pid
from_auditor = "fdp_torch.cli.watch_job" in sys.modules
print("START", "new" if not is_fork else "auditor" if from_auditor else "warm")
"""


def write(folder, body, name="train.py"):
    path = Path(folder, name)
    path.parent.mkdir(exist_ok=True)
    path.write_text(HEAD + textwrap.dedent(body) + TAIL)


def endings(folder, words=("train.py",), count=1):
    """Call it in a clean process."""
    os.chdir(folder)
    sys.path.insert(0, "the auditor's folder")
    with (
        scratch.run_folder() as run_folder,
        CommandRuns([sys.executable, *words], Launcher(run_folder, 120, "--timeout")) as runs,
    ):
        return [runs.run(Idle()) for _ in range(count)]


def said(output, word):
    """What a script has printed after ``word``, line by line."""
    lines = output.splitlines()
    return [line.removeprefix(word).strip() for line in lines if line.startswith(word)]


SURROUNDINGS = """
    import atexit, pickle, signal, threading, time
    import torch

    class Own: ...

    main = sys.modules["__main__"]
    print("SEES", __name__, __file__, __package__, __spec__ and __spec__.name, sys.argv)
    print("SEES", sys.path[0], sys.orig_argv[1:], vars(main) is globals(), type(__loader__))
    print("SEES", sorted(name for name in globals() if name.startswith("__")))
    print("SEES", type(pickle.loads(pickle.dumps(Own()))), threading.active_count())
    print("SEES", torch.get_num_threads(), signal.getsignal(signal.SIGTERM), sys.stdin.read())
    print("SEES", os.environ.get("PYTORCH_NVML_BASED_CUDA_CHECK"), __import__("gc").isenabled())
    atexit.register(print, "SEES its exit")
    threading.Thread(target=lambda: (time.sleep(0.2), print("SEES its thread end"))).start()
"""


@pytest.mark.parametrize("words", [["own/train.py", "--lr", "3"], ["-m", "own.train", "-m"]])
def test_a_fork_sees_what_the_script_sees_alone(words, tmp_path):
    write(tmp_path, SURROUNDINGS, "own/train.py")

    @in_clean_process
    def _():
        line = [sys.executable, *words]
        alone = subprocess.check_output(line, cwd=tmp_path, text=True, stdin=subprocess.DEVNULL)
        for ending in endings(tmp_path, words, count=2):
            assert said(ending.output, "START") == ["auditor"], ending.output
            assert said(ending.output, "SEES") == said(alone, "SEES")
            assert ending.results == ("a result",)


# Each has a script, how its runs must be started, and what it must see.
SCRIPTS = {
    "a variable that torch reads on import": (
        """
        os.environ["TORCH_LOGS"] = "+dynamo"
        import logging, torch
        print("SEES", logging.getLogger("torch._dynamo").level)
        """,
        "warm",
        "10",
    ),
    "a variable that is read later": (
        """
        os.environ["CUDA_DEVICE_ORDER"] = "PCI_BUS_ID"
        import torch
        print("SEES", os.environ["CUDA_DEVICE_ORDER"])
        """,
        "auditor",
        "PCI_BUS_ID",
    ),
    "a module that hides one of the auditor's": (
        """
        sys.path.insert(0, "vendored")
        import torch, matplotlib
        print("SEES", matplotlib.whose)
        """,
        "warm",
        "the script's",
    ),
    "a function that was taken before the task wrapped it": (
        """
        from torch import load
        import json
        print("SEES", load("nothing"))
        """,
        "auditor",
        "the task has begun",
    ),
    "a folder that was made and entered before torch": (
        """
        os.mkdir("out")
        os.chdir("out")
        with open("log", "w") as log:
            log.write("before;")
        import torch
        with open("log", "a") as log:
            log.write("after")
        print("SEES", open("log").read())
        """,
        "auditor",
        "before;after",
    ),
    "a thread that was started before torch": (
        """
        from concurrent.futures import ThreadPoolExecutor
        pool = ThreadPoolExecutor(1)
        pool.submit(int).result()
        import torch
        print("SEES", pool.submit(int, "7").result())
        """,
        "new",
        "7",
    ),
    "a file that was opened before torch": (
        """
        source = open("train.py", "rb", buffering=0)
        import torch
        print("SEES", source.read(6))
        """,
        "new",
        "b'import'",
    ),
    "a script that refuses to be a fork": (
        """
        import torch
        assert os.getpid() == first_pid
        print("SEES", "its end")
        """,
        "new",
        "its end",
    ),
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_run_starts_in_the_cheapest_way_that_the_script_cannot_tell(name, tmp_path):
    body, start, seen = SCRIPTS[name]
    write(tmp_path, body)
    (tmp_path / "vendored").mkdir()
    (tmp_path / "vendored" / "matplotlib.py").write_text('whose = "the script\'s"')

    @in_clean_process
    def _():
        for ending in endings(tmp_path, count=1 if start == "new" else 2):
            assert said(ending.output, "START") == [start], ending.output
            assert said(ending.output, "SEES") == [seen]
        assert sorted(os.listdir()) == ["train.py", "vendored"]


def test_a_fork_is_confined_from_the_scripts_first_line(tmp_path):
    body = """
        import contextlib, io, numpy
        def write(name):
            with contextlib.suppress(PermissionError):
                io.FileIO(name, "w")
        write("early")
        import torch
        write("late")
        numpy.savetxt("table", [3])
        print("SEES", numpy.loadtxt("table"), len(os.listdir("/proc/self/fd")))
    """
    write(tmp_path, body)

    @in_clean_process
    def _():
        (ending,) = endings(tmp_path)
        # The three streams, and the listing's own descriptor.
        assert said(ending.output, "SEES") == ["3.0 4"], ending.output
        assert said(ending.output, "START") == ["auditor"]
        assert os.listdir() == ["train.py"]


DAEMON = """
    import time, torch
    if os.fork() == 0:
        os.setsid()
        if os.fork() == 0:
            print("DAEMON", os.getpid(), flush=True)
            open("ready", "w").close()
            time.sleep(600)
        os._exit(0)
    while not os.path.exists("ready") or sys.argv[1:]:
        time.sleep(0.01)
"""


def has_ended(pid):
    deadline = time.monotonic() + 30
    while Path(f"/proc/{pid}/fd/0").exists():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def test_a_daemon_ends_with_its_run(tmp_path):
    write(tmp_path, DAEMON)

    @in_clean_process
    def _():
        (ending,) = endings(tmp_path)
        (daemon,) = said(ending.output, "DAEMON")
        assert said(ending.output, "START") == ["auditor"]
        assert not Path("/proc", daemon).exists()


def test_a_daemon_ends_with_a_killed_auditor(tmp_path):
    write(tmp_path, DAEMON)

    @in_clean_process
    def _():
        import tempfile

        tempfile.tempdir = str(tmp_path)
        auditor = Forked(lambda: endings(tmp_path, ["train.py", "for ever"]))
        while not list(tmp_path.glob("fdp-*/run/files/**/ready")):
            assert auditor.poll() is None
            time.sleep(0.05)
        started = processes.family(auditor.pid)[1:]
        (output,) = tmp_path.glob("fdp-*/run/output")
        assert int(said(output.read_text(), "DAEMON")[0]) in started
        os.kill(auditor.pid, signal.SIGKILL)
        assert all(map(has_ended, started))
