# The 8x8 handwritten digits that ship with scikit-learn.
name: digits
path: null  # they need no file
