"""Samplers, the ledger of a run's releases, and the ε that follows. Nothing here judges."""
