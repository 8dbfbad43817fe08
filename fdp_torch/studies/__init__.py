"""Repeated audits of benchmark mechanisms, stored scores and users' functions."""
