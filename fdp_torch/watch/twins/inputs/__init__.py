"""What goes into a twin run's training, from the data file on. `watch.preprocessing` judges it.

- `tables`: finds the tables in what a reader returns, and describes them.
- `profile`: tells a column's categories, keys and measurements apart.
- `record_change`: gives some records of a table other values.
- `rows`: fingerprints of the rows of a private data set.
- `variables`: fingerprints of the variables on the way there, line by line.
- `recorder`: the hooks that do all this in the program's process.
"""
