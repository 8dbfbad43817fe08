# The betting test. Its level is exact at every sample size.
name: betting
parametric: true  # fit small normal and Laplace models beside the classifier
