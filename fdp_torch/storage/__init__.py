"""Score files, run directories and safe writing."""
