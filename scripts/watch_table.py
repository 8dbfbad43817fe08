"""What fdp-watch finds in each trial script: ``python -m scripts.watch_table``."""

import argparse
import re
import warnings

from tests.catalogue.watch.program import FAULTY, SOUND
from tests.catalogue.watch.trials import names_the_cause, trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", default="", help="a pattern in the trials' names")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    totals = dict.fromkeys(("faulty", "caught", "named", "sound", "alarms", "inconclusive"), 0)
    for name in (name for name in FAULTY | SOUND if re.search(options.only, name)):
        for seed in range(options.seeds):
            status, report = trial(name, seed)
            if name in FAULTY:
                counts = {
                    "faulty": 1,
                    "caught": status == 3,
                    "named": names_the_cause(name, report),
                }
            else:
                counts = {"sound": 1, "alarms": status == 3, "inconclusive": status == 2}
            totals |= {key: totals[key] + count for key, count in counts.items()}
            kinds = [each["check"] for each in report["findings"]]
            untested = [
                each["check"] for each in report["coverage"] if each["status"] == "not_tested"
            ]
            is_right = counts.get("named", not status)
            said = report["summary"] if not is_right else "" if kinds else f"not tested: {untested}"
            print(f"{'right' if is_right else 'WRONG'} | {name} | {kinds} | {said}", flush=True)
    print(totals)


if __name__ == "__main__":
    main()
