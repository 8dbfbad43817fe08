"""Sequential tests of a trade-off curve, batched over audits."""
