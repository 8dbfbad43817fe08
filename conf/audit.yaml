defaults:
  - common
  - claim: auto
  - method: combined
  - read: default
  - _self_

# Name the scores in one of three ways.
in_scores: null  # a file of members' scores, with ...
out_scores: null  # ... a file of non-members' scores
scores: null  # one file with all scores, and a membership column or ...
labels: null  # ... a file that says who is a member: 1/0, 1/-1 or true/false
run: null  # the output_dir of a training run; an unfinished one is read from its last checkpoint

sees: steps  # with run: what the attacker sees; steps, weights (the final ones) or outputs
delta: 1.0e-5  # of the bounds on epsilon, and of a claim.epsilon without claim.delta
output_dir: outputs/audit-${arguments_digest:}  # where the report goes

hydra:
  help:
    template: |
      fdp-audit tests a privacy claim on stored scores, and bounds mu and epsilon from below.

      Examples:
        fdp-audit in_scores=in.csv out_scores=out.csv claim.mu=1.1
        fdp-audit scores=labelled.csv method=betting claim=approx_dp claim.epsilon=2 claim.delta=1e-5
        fdp-audit scores=scores.npy labels=members.npy claim.mu=1.1
        fdp-audit run=outputs/demo claim.mu=1.1 output_dir=outputs/again
        fdp-audit run=outputs/demo sees=weights

      Choices:
        claim=auto|gdp|approx_dp|laplace|table|function|accountant|none
        method=combined|apt|betting   classifier=auto|gaussian|kde

      Exit status: 0 no violation found, 3 violation, 2 bad input or an inconclusive audit.
      Without a claim an audit is inconclusive; claim=none asks for the bounds alone, and exits 0.

      Options and their values (change one with key=value):
      $CONFIG
