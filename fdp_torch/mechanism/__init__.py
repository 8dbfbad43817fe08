"""Estimates of the noise that a run adds, over its steps and its tensors. Nothing here judges."""
