"""Bugs of the kinds that people report, each with a correct twin, and correct look-alikes."""
