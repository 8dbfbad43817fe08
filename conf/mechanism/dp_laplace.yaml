# A private mean: Laplace noise on the sum and on the number of records.
name: dp_laplace
epsilon: 0.1  # the guarantee
