"""Makes the paper's figures and tables, and prints our figures beside the published ones."""

import argparse
import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from fdp_torch.cli.options import make_device
from fdp_torch.errors import InputError, require_count
from fdp_torch.storage.atomic import exclusive_directory, write_atomically
from fdp_torch.storage.score_files import ReadOptions, read_score_files
from scripts.reproduce import comparisons, default, larger_epsilon, level, power
from scripts.reproduce.workbench import Workbench

PARTS = {
    "reproduction": power.reproduction,
    "fixed-batch": comparisons.fixed_batch,
    "repeated-test": comparisons.repeated_test,
    "larger-epsilon": larger_epsilon.sweep,
    "mmd": larger_epsilon.mmd,
    "apt-level": level.apt_level,
    "betting-power": power.betting_power,
    "betting-level": level.betting_level,
    "default-level": default.default_level,
    "default-power": default.default_power,
    "dp-sgd-level": default.dp_sgd_level,
    "lower-bounds": level.lower_bounds,
}
_HERE = Path(__file__).parent
_SCORE_FILES = "wrn_in_scores.csv", "wrn_out_scores.csv"
_PAPERS_SETTINGS = (
    "The published rows take the paper's settings, which in fdp-study are method=apt and, for "
    "stored scores, mechanism.replace=true."
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m scripts.reproduce", description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="trials a row; 50 is a quick run")
    parser.add_argument(
        "--data",
        default=os.environ.get("FDP_REFERENCE_DATA"),
        help=f"the folder with {' and '.join(_SCORE_FILES)} (default: $FDP_REFERENCE_DATA)",
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/reproduce"))
    parser.add_argument("--update-docs", action="store_true", help="rewrite the README here")
    parser.epilog = f"Parts: {', '.join(PARTS)}."
    return parser


def with_tables(page: str, tables: dict[str, str]) -> str:
    """The page with each table put in place of the one under its ``<!-- name.md -->`` line."""

    def replacement(found: re.Match[str]) -> str:
        return f"<!-- {found[1]}.md -->\n\n{tables[found[1]]}" if found[1] in tables else found[0]

    return re.sub(r"<!-- ([\w-]+)\.md -->\n(?:\n(?:\|.*\n)+)?", replacement, page)


def _update_docs(bench: Workbench) -> None:
    page = _HERE / "README.md"
    write_atomically(page, with_tables(page.read_text("utf-8"), bench.tables))
    if "betting-power" in bench.tables:
        write_atomically(_HERE / "power.png", (bench.directory / "power.png").read_bytes())


def _run(options: argparse.Namespace) -> None:
    require_count("--trials", options.trials)
    require_count("--seed", options.seed, 0)
    if options.update_docs and not (options.data and (options.trials, options.seed) == (1000, 0)):
        raise InputError("--update-docs needs the authors' scores, 1,000 trials and seed 0")
    scores = None
    if options.data:
        in_path, out_path = (Path(options.data, name) for name in _SCORE_FILES)
        read = read_score_files(in_path, out_path, ReadOptions())
        scores = read.in_scores, read.out_scores
    else:
        print("The WideResNet rows are left out. --data names the folder with the authors' scores.")
    print(_PAPERS_SETTINGS)
    device, start = make_device(options.device), time.perf_counter()
    bench = Workbench(options.output_dir, options.trials, options.seed, device, scores)
    with exclusive_directory(bench.directory):
        for name in options.only:
            print(f"[{time.perf_counter() - start:.0f} s] {name}", flush=True)
            PARTS[name](bench)
    if options.update_docs:
        _update_docs(bench)
    print(f"Done in {time.perf_counter() - start:.0f} s. The files are in {bench.directory}")


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        _run(_parser().parse_args(arguments))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
