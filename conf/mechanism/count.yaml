# A count with two-sided geometric noise.
name: count
epsilon: 1.0  # the true epsilon
