"""``fdp-report``."""

import argparse
import sys
from pathlib import Path
from typing import NoReturn

from fdp_torch.errors import BAD_INPUT, NO_VIOLATION, InputError
from fdp_torch.runtime.console import show

_ABOUT = """\
Make a paper's table and figure from the trainings, audits or studies in a folder.
It writes table.csv, means.csv, table.tex, figure.pdf, figure.tex and report.html there."""
_MORE = """\
Examples:
  fdp-report sweep
  fdp-report sweep --x training.learning_rate --output-dir paper

The exit status is 0 when the files are written, whatever the runs found, and 2 for bad input."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fdp-report",
        description=_ABOUT,
        epilog=_MORE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("folder", type=Path, help="a sweep's output_dir, or any folder with runs in it")
    add("--x", metavar="SETTING", help="the swept setting along the bottom of the figure")
    add(
        "--mean-over",
        action="append",
        default=[],
        metavar="SETTING",
        help="a setting to average over like the seed, such as a fold; may be repeated",
    )
    add("--output-dir", type=Path, metavar="FOLDER", help="where to write instead")
    return parser


def _report(options: argparse.Namespace) -> None:
    # Imported here, so that --help does not wait for matplotlib.
    from fdp_torch.sweep_report.files import save_report
    from fdp_torch.sweep_report.reading import read_runs
    from fdp_torch.sweep_report.sweep import Sweep
    from fdp_torch.sweep_report.terminal import as_text

    sweep = Sweep.of(read_runs(options.folder), options.mean_over)
    show(as_text(sweep))
    folder = save_report(sweep, options.folder, options.output_dir or options.folder, options.x)
    show(f"The report is in {folder / 'report.html'}, and the other files are beside it.")


def main() -> NoReturn:
    try:
        _report(_parser().parse_args())
    except InputError as error:
        show(f"error: {error}", sys.stderr)
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        show("interrupted", sys.stderr)
        sys.exit(130)
    sys.exit(NO_VIOLATION)


if __name__ == "__main__":
    main()
