# fdp-study: many audits of one mechanism. docs/studies.md has the details.
defaults:
  - common
  - mechanism: gaussian
  - claim: auto
  - method: combined
  - read: default
  - _self_

trials: 1000  # audits of each claim
max_pairs: null  # where a trial that has not rejected ends; null is the burn-in + 10,000
output_dir: outputs/study-${arguments_digest:}  # where the results go

# The scores for mechanism=resample: named as for fdp-audit.
in_scores: null
out_scores: null
scores: null
labels: null
run: null

shards: 1  # split the trials into this many parts, each saved when it ends
shard: null  # run only this part, counted from 0; null runs all that are unfinished, and merges
merge: null  # the output_dir of a sharded study: merge its shards, and name any that is missing

hydra:
  help:
    template: |
      fdp-study repeats an audit many times, and reports how often and how soon it rejects.

      Examples:
        fdp-study mechanism=gaussian claim.mu=0.8 output_dir=study
        fdp-study mechanism=laplace 'claim.mu=[0.5,0.8,1]' method=betting
        fdp-study mechanism=toy_dpsgd claim=toy_dpsgd claim.steps=7
        fdp-study mechanism=nondp_laplace mechanism.epsilon=0.1
        fdp-study mechanism=resample in_scores=IN.csv out_scores=OUT.csv claim.mu=1.1
        fdp-study mechanism=function mechanism.target=my_module.release claim.epsilon=1 claim.delta=0
        fdp-study mechanism=function mechanism.target=my_module.release +mechanism.sigma=2 claim.mu=1
        fdp-study classifier=my_module.Net +classifier.width=8 method=betting method.parametric=false
        fdp-study -m hydra/launcher=slurm trials=100000 shards=20 'shard=range(20)' output_dir=big
        fdp-study merge=big

      Without a claim, a mechanism is held to its own. The paper's settings are method=apt
      and, for stored scores, mechanism.replace=true.
      Launchers for -m: processes (extra "joblib"), slurm and slurm_local (extra "slurm").
      Exit status: 0 when the study has run, whatever it found; 2 for bad input.

      Choices:
        mechanism=gaussian|laplace|toy_dpsgd|randomised_response|count|resample|function
                  |dp_gaussian|dp_laplace|nondp_gaussian|nondp_laplace
        claim=auto|gdp|approx_dp|laplace|toy_dpsgd|table|function|accountant
        method=combined|apt|betting   classifier=auto|gaussian|kde

      Options and their values (change one with key=value; a choice brings its own):
      $CONFIG
