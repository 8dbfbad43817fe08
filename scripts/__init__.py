"""Benchmarks, and the scripts behind the measured figures. README.md has their methods."""
