"""The ε that fdp-watch gives scripts whose trainings compose, beside the one that was expected.

    python -m scripts.ledger_table [NAME...]

Each script of tests/catalogue/watch/composing.py is watched once, with no further runs, in an empty
folder. Its expected ε stands in the catalogue, and is that of dp-accounting's PLD accountant for
the steps that were worked out from the script.
"""

import os
import sys
import tempfile
from pathlib import Path

from tests.catalogue.watch import composing
from tests.catalogue.watch.forked import watched


def main() -> None:
    print("| Script | Expected ε | ε as run | Error | Basis | Verdict |\n|---|---|---|---|---|---|")
    home = Path.cwd()
    for name in sys.argv[1:] or composing.SCRIPTS:
        expected = composing.SCRIPTS[name].epsilon
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            _, report = watched("--no-further-runs", "--seed", "0", composing.__file__, name)
            os.chdir(home)
        as_run = report["as_run"] or {"epsilon": float("nan"), "basis": "none"}
        found = float(as_run["epsilon"])
        cells = [name.replace("_", " "), f"{expected:.3f}", f"{found:.3f}"]
        cells += [f"{found / expected - 1:+.1%}", as_run["basis"], report["verdict"]]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
