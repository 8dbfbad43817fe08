# @package _global_
# A small WideResNet on digits, held to its accountant's curve.
model: {depth: 10, width: 1, groups: 4}
training:
  steps: 300
  batch_size: 180
  learning_rate: 1.0
  averaging: 0.95
  copies: 1
  padding: 0
  flip: false
privacy:
  noise_multiplier: 1.5
audit:
  canaries: 4000
