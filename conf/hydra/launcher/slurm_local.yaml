# Rehearses a Slurm sweep on this machine. Needs --multirun and the extra "slurm".
# All jobs start at once, so keep the sweep small.
defaults:
  - submitit_local
  - _self_

timeout_min: 10080  # a week; the launcher's own limit of an hour would cut training short
gpus_per_node: ${local_gpus:}  # the jobs share GPU 0, unless CUDA_VISIBLE_DEVICES leaves it out
