# Stored scores, from in_scores= and out_scores=, from scores= or from run=.
name: resample
replace: true  # false gives each trial a permutation, and ends it when the scores run out
