"""Keeping a further run from the user's files, network and trackers."""
