# A broken mean: the scale of its Laplace noise gives away the number of records.
name: nondp_laplace
epsilon: 0.1  # sets the noise, and the guarantee that it fails to give
