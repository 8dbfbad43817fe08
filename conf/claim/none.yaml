# No claim: report the bounds alone. For fdp-audit.
kind: none
