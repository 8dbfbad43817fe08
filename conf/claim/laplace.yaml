# The curve of the Laplace mechanism.
kind: laplace
mu: ???  # sensitivity over the noise scale
