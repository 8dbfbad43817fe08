# The exact curve of mechanism=toy_dpsgd. For fdp-study.
kind: toy_dpsgd
steps: ???  # the paper's tau, at most 14; fewer is more private
