# A broken mean: the scale of its normal noise gives away the number of records.
name: nondp_gaussian
epsilon: 0.1  # sets the noise, and the guarantee that it fails to give
delta: 1e-5  # goes with epsilon in that guarantee
