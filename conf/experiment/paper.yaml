# @package _global_
# The paper's run: WRN-16-4 on CIFAR-10 at a rate of 1/12, for epsilon = 6.56 at delta = 1e-5.
defaults:
  - override /data: cifar10
  - override /claim: paper
  - override /method: apt

model: {depth: 16, width: 4, groups: 16}
training:
  steps: 2400
  batch_size: 4096
  learning_rate: 4.0
  averaging: 0.9999
  copies: 16
  padding: 4
  flip: true
  bfloat16: auto
  tf32: true
  autotune: true
privacy:
  noise_multiplier: 3.0
audit:
  canaries: 20000
  score: mean
  stop_on_violation: false
