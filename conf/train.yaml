defaults:
  - common
  - data: digits
  - claim: auto
  - method: combined
  - _self_
  - experiment: demo

# A _target_ is the import path of your own code. Add its arguments as in +model.hidden=64.
# data._target_ names a function that returns a training and a test data set.
model:
  _target_: null  # returns a module; null takes the WideResNet of the keys below
  depth: 10  # WideResNet-depth-width; the depth is 6n + 4
  width: 1  # multiplies the channels
  groups: 4  # of GroupNorm; it must divide base
  base: 16  # channels of the first layer

optimizer:
  _target_: null  # takes the parameters and lr, as torch.optim.Adam does; null takes SGD

on_step:
  _target_: null  # a function that takes each step's scores, or a class whose instances do

# A value of ??? is set by the experiment.
training:
  steps: ???  # logical steps, empty batches included; like every size, at most 10^9
  batch_size: ???  # records are sampled at the rate 1 / (records // batch_size)
  # Inputs in memory at once, copies included. Lower it if memory runs out; null suits the device.
  physical_batch_size: null
  learning_rate: ???  # of the optimizer
  schedule: constant  # of the learning rate: constant or cosine
  momentum: 0.0  # of the built-in SGD
  averaging: ???  # decay of the parameter average that is evaluated; 0 turns it off
  copies: ???  # augmented copies of a record, averaged before clipping
  padding: ???  # how far a random crop may shift, in pixels
  flip: ???  # mirror images at random
  fast: true  # false uses stock Opacus hooks, for the same result
  compile: auto  # one compiled step of a fixed shape; auto takes it for long runs on CUDA
  bfloat16: false  # for the forward and backward pass; auto takes it on a GPU that has it
  tf32: false  # let a GPU round the factors of convolutions to TF32; clipping stays in float32
  autotune: false  # let cuDNN time its algorithms for each shape and take the fastest

# Epsilon is that of Opacus's PRV accountant. Above 300, or for a delta that is too small for it,
# the looser Renyi bound stands in.
privacy:
  noise_multiplier: ???  # sigma; with 0, epsilon is infinite and the audit is inconclusive
  target_epsilon: null  # if set, sigma is chosen to end at this epsilon; up to 10^7 steps
  max_grad_norm: 1.0  # C
  delta: 1.0e-5  # of every epsilon

audit:
  canaries: ???  # in all, and at most one a parameter; a fair coin makes each a member or not
  score: log_likelihood  # log_likelihood, residual or mean
  look_every: null  # steps between online looks; null looks at 10, 20, 40 and so on
  one_step: true  # audit each step against mu = 1 / sigma
  direct_checks: true  # check noise, clipping, sampling and the update directly
  stop_on_violation: true  # end the run at the first finding
  stream_scores: false  # write every step's scores to step_scores.bin

records:
  canaries: 0  # canary records, for an audit of the outputs; 0 plants none, and 4000 is a good start
  kind: null  # orthogonal, random, optimised or mislabelled; null takes orthogonal where they have room

seed: null  # null keeps the noise and the batches secret; a number makes the run repeatable
fault: none  # plant a bug; --help lists them
checkpoint_seconds: 60  # time between checkpoints; 0 saves after every step
tensorboard: false  # write scalars to output_dir/tensorboard
output_dir: outputs/train-${arguments_digest:}  # a run found here is resumed

hydra:
  help:
    template: |
      fdp-train trains a WideResNet, or your own model, with DP-SGD and audits it as it runs.
      The same command resumes an interrupted run.

      Examples:
        fdp-train experiment=demo
        fdp-train experiment=demo seed=0
        fdp-train experiment=demo claim.mu=0.3
        fdp-train experiment=demo fault=noise_90
        fdp-train experiment=demo records.canaries=4000
        fdp-train experiment=paper data.path=data output_dir=outputs/paper
        fdp-train model._target_=my.net data._target_=my.load
        fdp-train optimizer._target_=torch.optim.Adam training.learning_rate=0.001
        torchrun --nproc_per_node=2 --no-python fdp-train experiment=demo

      Choices:
        experiment=demo|laptop|paper   data=digits|cifar10|cifar10_small|npz
        method=combined|apt|betting
        claim=auto|accountant|gdp|approx_dp|laplace|table|function
        fault=noise_50|noise_90|noise_over_batch|no_clipping|loose_clipping|clip_after_averaging|
              shared_stream|reseeded|copies_clipped_apart|shuffled_batches|oversampling|hook_overwritten|
              wrong_mask

      Exit status: 0 no violation found, 3 violation, 2 bad input or an inconclusive audit.

      Options and their values (change one with key=value):
      $CONFIG
