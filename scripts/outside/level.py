"""False alarms of the audits from outside: ``python -m scripts.outside.level [RUNS [AUDIT]]``.

Half of the runs use full batches, where the claim is exactly tight and a false alarm is likeliest.
Each run is also audited with canaries that were never trained on.
"""

import sys
import warnings

from tests.catalogue.outside.level import count, records, weights, witness

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    for audits in (a for a in (witness, records, weights) if sys.argv[2:] in ([], [a.__name__])):
        print(f"{audits.__name__}, of {runs} runs: {dict(count(audits, runs))}", flush=True)
