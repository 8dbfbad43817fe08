"""The reference DP-SGD trainer behind ``fdp-train``, installed as ``fdp_torch.training``."""
