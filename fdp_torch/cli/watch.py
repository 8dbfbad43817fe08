"""``fdp-watch``: its options come in, are checked, and go to `watch_job`."""

import argparse
import io
import os
import secrets
import shutil
import sys
from collections.abc import Sequence
from typing import NoReturn

from fdp_torch.errors import BAD_INPUT, InputError, require_count, require_number
from fdp_torch.instrument.as_main import exit_quickly
from fdp_torch.runtime.console import show
from fdp_torch.runtime.imports import lasting_imports

_USAGE = "fdp-watch [options] (SCRIPT | -m MODULE | COMMAND) [its arguments]"
_ABOUT = """\
Audit an unchanged training script that uses Opacus. It runs to its end under a passive monitor.
Before that, short further runs probe its loop and look for leaks around the private step."""
_MORE = """\
Examples:
  fdp-watch train.py --epochs 3
  fdp-watch --epsilon 3 --delta 1e-5 -m my_package.train
  fdp-watch --require sensitivity,preprocessing train.py
  fdp-watch --steps 50 torchrun --nproc-per-node 2 train.py

The exit status is 0 if no violation was found, 3 for a violation, and 2 if nothing was attached,
the script failed, the audit is inconclusive or a required check was not tested."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see fdp-watch --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        usage=_USAGE,
        description=_ABOUT,
        epilog=_MORE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--epsilon", type=float, help="the promised ε (default: what the script states)")
    add("--delta", type=float, help="the promised δ (default without --epsilon: 1e-5)")
    add("--steps", type=int, metavar="N", help="stop the script after N private steps")
    add(
        "--data",
        action="append",
        default=[],
        metavar="FILE",
        help="the private data file, or its folder; may be repeated (default: it is found)",
    )
    add(
        "--declare",
        action="append",
        default=[],
        metavar="NAME",
        help="a value that comes from a private mechanism of its own; may be repeated",
    )
    add(
        "--accept",
        action="append",
        default=[],
        metavar="NAME=REASON",
        help="a known finding, which is then shown but fails nothing; may be repeated",
    )
    add(
        "--require",
        action="append",
        default=[],
        metavar="NAME",
        help="exit 2 unless this check was tested; may be repeated, or list names with commas",
    )
    add("--no-further-runs", action="store_true", help="run the script only once")
    add(
        "--timeout",
        type=float,
        default=600,
        metavar="S",
        help="for each further run (default: 600)",
    )
    add(
        "--verbose",
        action="store_true",
        help="show the further runs' output, and the audit's own tracebacks",
    )
    add("--output-dir", default="privacy_audit", metavar="DIR", help="(default: privacy_audit)")
    add("--significance", type=float, default=0.05, metavar="P", help="(default: 0.05)")
    add("--seed", type=int, metavar="N", help="for the audit's own choices (default: a fresh one)")
    add("-m", dest="module", nargs=argparse.REMAINDER, help="run a module, as python -m does")
    add("program", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    return parser


def _command_line(options: argparse.Namespace) -> list[str]:
    """The command that runs the user's program, as they would have typed it."""
    if options.module is not None:
        if not options.module:
            raise InputError("-m needs the name of a module")
        return [sys.executable, "-m", *options.module, *options.program]
    words = options.program[1:] if options.program[:1] == ["--"] else options.program
    if not words:
        raise InputError(f"name a script to watch: {_USAGE}")
    first = words[0]
    is_program = os.path.isfile(first) and os.access(first, os.X_OK) and not first.endswith(".py")
    if first.endswith(".ipynb"):
        raise InputError(f"{first} is a notebook; export it: jupyter nbconvert --to script {first}")
    if first.endswith(".sh") and os.path.isfile(first):
        return ["bash", *words]
    if is_program:
        return [os.path.abspath(first), *words[1:]]
    if os.path.isfile(first) or os.path.isfile(os.path.join(first, "__main__.py")):
        return [sys.executable, *words]
    # Our own environment comes first, whether or not it has been activated.
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    if (found := shutil.which(first, path=path)) is None:
        raise InputError(f"there is no script or command called {first}")
    return [found, *words[1:]]


def _checked(arguments: Sequence[str]) -> argparse.Namespace:
    options = _parser().parse_args(arguments)
    if options.epsilon is not None:
        require_number("--epsilon", options.epsilon)
        if options.delta is None:
            raise InputError("--epsilon needs --delta, since a promise is both")
    if options.delta is not None:
        require_number("--delta", options.delta, 0, 1)
    if options.steps is not None:
        require_count("--steps", options.steps)
    require_number("--timeout", options.timeout, strict=True)
    require_number("--significance", options.significance, 0, 1, strict=True)
    if options.seed is None:
        options.seed = secrets.randbits(32)
    require_count("--seed", options.seed, 0)
    for file in options.data:
        if not os.path.exists(file):
            raise InputError(f"--data names {file}, and there is no such file or folder")
    if options.data and options.no_further_runs:
        raise InputError("--data is tested in further runs, so leave out --no-further-runs")
    options.data = [os.path.realpath(file) for file in options.data]
    options.line = _command_line(options)
    return options


def exit_status(arguments: Sequence[str]) -> int:
    """Do what ``fdp-watch ARGUMENTS`` does."""
    try:
        options = _checked(arguments)
        if os.name != "posix":
            raise InputError("fdp-watch needs Linux, macOS or WSL; use fdp_torch.attach instead")
        # Imported here, so that --help does not wait for torch.
        with lasting_imports():
            from fdp_torch.cli import watch_job

        return watch_job.run(options, ["fdp-watch", *arguments])
    except InputError as error:
        show(f"error: {error}", sys.stderr)
    except KeyboardInterrupt:
        show("interrupted before the script had begun", sys.stderr)
    return BAD_INPUT


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Not every console's encoding has an ε.
        sys.stdout.reconfigure(errors="backslashreplace")
    exit_quickly(exit_status(sys.argv[1:]))


if __name__ == "__main__":
    main()
