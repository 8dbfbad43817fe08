# Stored scores, from in_scores= and out_scores=, from scores= or from run=.
name: resample
replace: false  # a trial uses each score once; true draws with replacement, as the paper does
