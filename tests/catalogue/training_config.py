"""The configuration of ``fdp-train``, for scripts that drive the trainer themselves."""

from typing import Any

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf


def training_config(*overrides: str) -> dict[str, Any]:
    """What ``fdp-train`` would run with these arguments. The seed is 0 unless they name one."""
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        config: Any = OmegaConf.to_container(compose("train", ["seed=0", *overrides]))
    return config
