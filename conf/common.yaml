# What all three commands share.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

significance: 0.05  # the chance of a false alarm
seed: 0  # fixes every random choice
device: auto  # auto (CUDA where there is one), cpu, cuda or cuda:N
# In a study, auto is kde for method=apt and method=betting.
classifier: auto  # auto, gaussian, kde, or the import path of your own, with +classifier.KEY=VALUE

hydra:
  # The commands make their own folders, and only once the input has been checked.
  run:
    dir: .
  output_subdir: null
  sweep:
    dir: ${output_dir}
    subdir: ${job_folder:${hydra.job.num}}  # the job's number, unless the sweep has run before
  callbacks:
    plan:
      _target_: fdp_torch.cli.sweep_plan.SweepStart
    status:
      _target_: fdp_torch.cli.sweeps.SweepStatus
