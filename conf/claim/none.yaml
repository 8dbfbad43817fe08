# No claim: report the bounds alone, and exit with 0. For fdp-audit.
kind: none
