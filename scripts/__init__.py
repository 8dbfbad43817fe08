"""Benchmarks, and the scripts behind the measured figures in docs/."""
