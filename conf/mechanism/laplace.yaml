# Laplace(mu, 1) against Laplace(0, 1). Here claim.mu means the Laplace curve.
name: laplace
mu: 1.0  # the true mu; 0 makes both sides equal
