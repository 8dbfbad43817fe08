# Worker processes on this machine. Needs --multirun and the extra "joblib".
defaults:
  - joblib
  - _self_

n_jobs: 2  # jobs at once, which share the cores; -1 is one a core
batch_size: "1"  # jobs are long, so hand them out one at a time
