# The exact curve of the steps that the accountant has recorded.
kind: accountant
