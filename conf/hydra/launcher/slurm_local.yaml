# Rehearses a Slurm sweep on this machine. Needs --multirun and the extra "slurm".
# All jobs start at once, so keep the sweep small.
defaults:
  - submitit_local
  - _self_

timeout_min: 10080  # a week; the launcher's own limit of an hour would cut training short
gpus_per_node: null  # set 1, or the jobs see no GPU
