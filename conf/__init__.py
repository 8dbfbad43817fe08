"""Hydra configuration, installed as ``fdp_torch.conf``."""
