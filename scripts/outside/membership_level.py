"""The verdicts of `audit_model`: ``python -m scripts.outside.membership_level [RUNS [CASE...]]``.

Each run draws 500 members and 500 others, and trains its models anew, as
tests/catalogue/outside/membership.py describes. It is audited with four reference models from
``train``, with four given ones that saw neither side, and with none.

- ``saw_neither``: a perceptron that saw neither side, against a claim of μ = 0.01.
- ``private``: full-batch DP-SGD at its true μ = 1, on features that make the attack nearly tight.
- ``..._and_shifted``: the same, with others that are shifted in eight ways and by five sizes.
- ``too_little_noise``: a quarter of the claimed noise. Here alone a violation is right.
"""

import sys

from tests.catalogue.outside import membership

CASES = (
    "saw_neither",
    "saw_neither_and_shifted",
    "private",
    "private_and_shifted",
    "too_little_noise",
)

if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    for case in sys.argv[2:] or CASES:
        for references in "train", "given", "none":
            verdicts = membership.count_verdicts(getattr(membership, case), references, runs)
            print(
                f"{case}, {references}: {verdicts['violation']} violations and "
                f"{verdicts['inconclusive']} inconclusive in {runs} audits",
                flush=True,
            )
