"""Canaries in a DP-SGD run, and the monitor that audits it."""
