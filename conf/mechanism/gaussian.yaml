# N(mu, 1) against N(0, 1).
name: gaussian
mu: 1.0  # the true mu; 0 makes both sides equal
