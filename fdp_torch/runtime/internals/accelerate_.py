"""The undocumented parts of accelerate that we use. This module does not import it."""

# The attributes in which its optimizer and its loaders keep what they wrap.
WRAPPED_OPTIMIZER = "optimizer"
WRAPPED_LOADER = "base_dataloader"
