"""What a command's further run can and cannot reach. These scripts need no torch."""

import contextlib
import importlib.util
import os
import shutil
import socket
import struct
import subprocess
import sys
import sysconfig
import tempfile
import textwrap
import time
from pathlib import Path

import pytest

from fdp_torch.instrument import processes
from fdp_torch.instrument.isolation import connections, landlock
from fdp_torch.instrument.isolation.programs import is_python
from fdp_torch.watch import launcher, run_files, scratch
from fdp_torch.watch.command_runs import can_be_confined

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they read /proc")
guarded = pytest.mark.skipif(not connections.can_be_guarded(), reason="needs seccomp")
confined = pytest.mark.skipif(not launcher.confines_programs(), reason="needs Landlock")

# It sends by the C library, which no wrapper in Python sees. It prints whether that worked.
SEND = """
import ctypes, socket, sys
kind, address = getattr(socket, sys.argv[1]), bytes.fromhex(sys.argv[2])
with socket.socket(int.from_bytes(address[:2], sys.byteorder), kind) as own:
    libc, end = ctypes.CDLL(None), own.fileno()
    if kind == socket.SOCK_STREAM:
        print(libc.connect(end, address, len(address)) == 0)
    else:
        print(libc.sendto(end, b"weights", 7, 0, address, len(address)) == 7)
"""


@pytest.fixture(autouse=True)
def in_own_folders(tmp_path, monkeypatch):
    for name in "work", "tmp":
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))


@pytest.fixture
def old_kernel(monkeypatch):
    monkeypatch.setattr(landlock, "version", lambda: 0)
    monkeypatch.setattr(connections, "can_be_guarded", lambda: False)


@pytest.fixture(params=["this kernel", "old_kernel"])
def any_kernel(request):
    if request.param == "old_kernel":
        request.getfixturevalue("old_kernel")


def python(script, *arguments):
    return [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]


def further(line):
    with scratch.run_folder() as folder:
        return launcher.Launcher(folder, 120, "--timeout").run(lambda setting: setting.popen(line))


def sockaddr(family, name):
    head = struct.pack("=H", family)
    if family == socket.AF_UNIX:
        return head + os.fsencode(name)
    return head + struct.pack("!H", name[1]) + socket.inet_aton(name[0]) + bytes(8)


@contextlib.contextmanager
def server(family, kind):
    """A socket of this test's own, and the arguments with which SEND reaches it."""
    with socket.socket(family, getattr(socket, kind)) as own:
        abstract = f"\0fdp-test-{os.getpid()}"
        own.bind(abstract if family == socket.AF_UNIX else ("127.0.0.1", 0))
        if kind == "SOCK_STREAM":
            own.listen()
        yield own, (kind, sockaddr(family, own.getsockname()).hex())


SERVERS = [
    (socket.AF_INET, "SOCK_STREAM"),
    (socket.AF_INET, "SOCK_DGRAM"),
    (socket.AF_UNIX, "SOCK_STREAM"),
]


@guarded
@pytest.mark.parametrize(("family", "kind"), SERVERS)
def test_compiled_code_reaches_no_server(family, kind):
    with server(family, kind) as (_, address):
        assert subprocess.check_output(python(SEND, *address), text=True) == "True\n"
        assert further(python(SEND, *address)).output == "False\n"


@guarded
@pytest.mark.parametrize(("family", "kind"), SERVERS)
def test_a_run_reaches_its_own_sockets(family, kind):
    script = f"""
        import socket, struct, subprocess, sys
        own = socket.socket({family:d}, socket.{kind})
        own.bind("" if own.family == socket.AF_UNIX else ("127.0.0.1", 0))
        own.type == socket.SOCK_STREAM and own.listen()
        name = own.getsockname()
        if own.family == socket.AF_INET:
            name = struct.pack("!H", name[1]) + socket.inet_aton(name[0]) + bytes(8)
        address = struct.pack("=H", own.family) + name
        subprocess.run([sys.executable, "-c", sys.argv[1], "{kind}", address.hex()])
    """
    assert further(python(script, SEND)).output == "True\n"


def test_another_machine_is_out_of_reach_even_on_a_port_of_the_run():
    """This only asks for the decision, and connects to nothing."""
    with socket.create_server(("127.0.0.1", 0)) as own:
        port = own.getsockname()[1]
        for host, is_reached in ("127.0.0.1", True), ("192.0.2.1", False):
            address = sockaddr(socket.AF_INET, (host, port))
            assert connections.may_reach(address, os.getpid()) is is_reached


STARTS = {
    "a shell": "subprocess.run(shlex.join(line), shell=True)",
    "system": "os.system(shlex.join(line))",
    "a program": "subprocess.run(['env', *line])",
    "Python without our variables": "subprocess.run(line, env={})",
    "Python that ignores them": "subprocess.run([line[0], '-I', *line[1:]])",
    "exec": "os.execvp('env', ['env', '-i', *line])",
}


@pytest.mark.parametrize("start", STARTS)
def test_another_program_sends_and_writes_nothing(start, any_kernel):
    script = f"import os, shlex, subprocess, sys; line = sys.argv[1:]; {STARTS[start]}"
    write = "import io; io.FileIO('written', 'w')"
    with server(socket.AF_INET, "SOCK_STREAM") as (_, address):
        line = python(script, *python(SEND + write, *address))
        assert "True" not in further(line).output
        assert not os.listdir()
        assert subprocess.check_output(line, text=True) == "True\n"
        assert os.listdir() == ["written"]


def test_without_the_kernels_help_queries_and_python_still_start(old_kernel):
    script = """
        import subprocess, sys
        subprocess.run(["uname"], check=True)
        subprocess.run([sys.executable, "-c", "print(open('new', 'w').write('abc'))"], check=True)
        subprocess.run(["touch", "new"], check=True)
    """
    ending = further(python(script))
    assert ending.output.startswith("Linux\n3\n")
    assert "after touch was not started" in ending.failure
    assert not os.listdir()


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        ("#!/usr/bin/env python3", True),
        ("#!/opt/env/bin/python3.12 -u", True),
        ('#!/bin/sh\n\'\'\'exec\' "/long/bin/python" "$0" "$@"', True),
        ("#!/usr/bin/python3 -sE", False),
        ("#!/bin/bash\npython train.py", False),
    ],
)
def test_only_python_is_started_as_the_command_without_the_kernels_help(head, expected, old_kernel):
    Path("start").write_text(f"{head}\n")
    assert is_python("start", ["-I"]) is expected
    assert can_be_confined(["start"]) is expected


def test_data_in_shared_memory_and_in_a_cache_stays_as_it_is(any_kernel, monkeypatch):
    monkeypatch.setenv("HF_HOME", os.getcwd())
    script = """
        import mmap, os, sys
        from multiprocessing.shared_memory import SharedMemory
        for path in sys.argv[1:]:
            with open(path, "r+b") as file:
                mmap.mmap(file.fileno(), 0)[:4] = b"twin"
        name = os.path.basename(sys.argv[1])
        block = SharedMemory(name)
        block.buf[4:8] = b"more"
        new = SharedMemory(name + "-new", create=True, size=8)
        print(*(open(path).read() for path in sys.argv[1:]), flush=True)
        os._exit(0)
    """
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as shared:
        paths = [Path(shared.name), Path("cached")]
        for path in paths:
            path.write_text("real records")
        assert further(python(script, *paths)).output.startswith("twinmoreords twin records\n")
        assert {path.read_text() for path in paths} == {"real records"}
        assert not os.path.exists(f"{shared.name}-new")


EXTENSION = """
#include <Python.h>
int answer(void) { return 42; }
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "kernel", "built", -1};
PyMODINIT_FUNC PyInit_kernel(void) { return PyModule_Create(&definition); }
"""


def test_a_library_that_is_built_into_tritons_cache_loads(any_kernel, monkeypatch):
    has_triton = importlib.util.find_spec("triton") is not None
    headers = Path(sysconfig.get_paths()["include"])
    if not (has_triton and shutil.which("gcc") and (headers / "Python.h").exists()):
        pytest.skip("needs Triton, gcc and Python's headers")
    monkeypatch.setenv("HOME", os.getcwd())
    for name in "TRITON_CACHE_DIR", "TRITON_HOME":
        monkeypatch.delenv(name, raising=False)
    script = """
        import ctypes, sys
        from triton.runtime.build import compile_module_from_src
        for _ in range(2):
            module = compile_module_from_src(sys.argv[1], "kernel")
            print(module.__doc__, ctypes.CDLL(module.__file__).answer())
    """
    assert further(python(script, EXTENSION)).output == "built 42\n" * 2
    assert not os.listdir()


@confined
def test_a_run_that_cannot_find_its_folder_ends_before_the_script():
    elsewhere = ["env", f"{run_files.FOLDER}=/no/such/folder"]
    ending = further([*elsewhere, *python("print('began')")])
    assert "began" not in ending.output
    assert "its files were not diverted, as on another node" in ending.failure


@confined
def test_a_command_that_starts_no_python_here_is_named():
    assert "no Python process had its files diverted" in further(["true"]).failure


@confined
def test_a_launcher_without_our_package_is_diverted_too():
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "../env"], check=True)
    script = "print(open('new', 'w').write('abc'))"
    assert further([os.path.abspath("../env/bin/python"), "-c", script]).output == "3\n"
    assert not os.listdir()


AUDIT = """
    import sys
    from fdp_torch.watch import scratch
    from fdp_torch.watch.launcher import Launcher
    with scratch.run_folder() as folder:
        line = [sys.executable, "-c", sys.argv[1]]
        Launcher(folder, 120, "--timeout").run(lambda setting: setting.popen(line))
"""
LINGERS = """
import os, time
if os.fork() == 0:
    os.setsid()
    os.makedirs("frozen")
    open("frozen/partial", "w").write(str(os.getpid()))
    os.rename("frozen/partial", "frozen/copy")
    os.chmod("frozen", 0o500)
time.sleep(120)
"""


def test_the_next_audit_removes_what_a_killed_one_left_and_spares_a_live_one(tmp_path):
    def copies():
        return list((tmp_path / "tmp").rglob("copy"))

    environment = os.environ | {"TMPDIR": str(tmp_path / "tmp")}
    with subprocess.Popen(python(AUDIT, LINGERS), env=environment) as audit:
        try:
            while not copies() and audit.poll() is None:
                time.sleep(0.05)
            further(python(""))
            (copy,) = copies()
        finally:
            audit.kill()
    run = next(each for each in copy.parents if each.name == "run")
    assert int(copy.read_text()) in processes.started_with(run_files.FURTHER, str(run))
    further(python(""))
    assert not os.listdir(tmp_path / "tmp")
    assert not processes.started_with(run_files.FURTHER, str(run))
