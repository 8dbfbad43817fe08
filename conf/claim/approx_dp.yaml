# (epsilon, delta)-DP.
kind: approx_dp
epsilon: ???  # smaller is more private
delta: null  # null takes the command's own delta, and 0 is pure DP
