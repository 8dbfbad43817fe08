# (epsilon, delta)-DP.
kind: approx_dp
epsilon: ???  # smaller is more private
delta: 0.0  # 0 is pure DP
