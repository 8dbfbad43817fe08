# Straight lines through your points.
kind: table
alpha: ???  # false positive rates from 0, such as [0,0.2,1]
beta: ???  # the lowest false negative rates, such as [1,0.2,0]
