# A Slurm job array. Needs --multirun and the extra "slurm". Set these as hydra.launcher.KEY=VALUE.
defaults:
  - submitit_slurm
  - _self_

name: fdp-torch  # the job name in the queue
partition: null  # null is the cluster's default
account: null  # whom to charge
timeout_min: 720  # a job's time limit
signal_delay_s: 120  # the warning before that limit; a step and a checkpoint must fit into it
cpus_per_task: 4
mem_gb: 16
gpus_per_node: null  # GPUs of each job; fdp-train runs one process on each
array_parallelism: 64  # jobs that may run at once
max_num_timeout: 3  # how often a job that ran out of time is queued again
additional_parameters:  # further options of sbatch
  requeue: true  # Slurm itself queues a preempted job again, also where it sends no SIGUSR2
