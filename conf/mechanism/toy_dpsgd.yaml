# The paper's DP-SGD on the mean of ten records.
name: toy_dpsgd
steps: 10  # the paper's tau, at most 14
