"""The audit of a watched run: its checks, its canaries' tests and its error budget.

It imports no DP library. Adapters begin at `run_audit`.
"""
