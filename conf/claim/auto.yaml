# Set mu or epsilon. With neither, a run is held to its own claim or its accountant's curve,
# a study to the mechanism's own curve, and an audit of score files is inconclusive.
kind: auto
mu: null  # claims mu-GDP
epsilon: null  # claims (epsilon, delta)-DP
delta: null  # goes with epsilon; null takes the command's own delta, and 0 is pure DP
