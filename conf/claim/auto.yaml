# Set mu or epsilon. With neither, a run is held to its own claim or its accountant's curve,
# a study to the mechanism's own curve, and score files get bounds alone.
kind: auto
mu: null  # claims mu-GDP
epsilon: null  # claims (epsilon, delta)-DP
delta: 0.0  # goes with epsilon
