"""Opacus and hand-written DP-SGD, wired into other frameworks in the ways that people do it."""
