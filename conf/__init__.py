"""Hydra configuration, installed as ``fdp_torch.conf``."""

import os

from omegaconf import OmegaConf


def _local_gpus() -> int:
    """submitit's local jobs get the machine's GPU 0 or none, whatever the command may use."""
    return int("0" in os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(","))


OmegaConf.register_new_resolver("local_gpus", _local_gpus, replace=True)
