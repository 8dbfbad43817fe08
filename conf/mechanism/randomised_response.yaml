# One bit, told truthfully with odds exp(epsilon).
name: randomised_response
epsilon: 1.0  # the true epsilon
