# The claim of the paper's WideResNet run.
kind: gdp
mu: 1.4  # about epsilon = 6.5 at delta = 1e-5
