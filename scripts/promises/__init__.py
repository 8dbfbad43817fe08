"""Runs of many Gaussian mechanisms against their promises."""
