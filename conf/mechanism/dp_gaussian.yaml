# A private mean: normal noise on the sum and on the number of records.
name: dp_gaussian
epsilon: 0.1  # the guarantee
delta: 1e-5  # goes with epsilon
