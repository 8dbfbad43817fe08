# The paper's test. Its level is asymptotic in the burn-in.
name: apt
burn_in: 50  # pairs before the first look
look_every: 10  # pairs between looks
refit_threshold: 0.1  # refit when 1 - (n_last / n)^(1/5) exceeds this
rule: diagonal  # how the threshold is chosen: diagonal (45 degrees) or vertical
