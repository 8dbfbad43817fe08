"""The test of all that a program does to its data file before the private training.

DP-SGD protects a row of the data set. That protects a record of the file only if each record makes
at most one row, and changes nothing else. So twin runs get some records changed by their readers
(`twins.inputs`), and are compared with the run on the program's own data.

- `audit`: the entry point. It returns findings, remarks and gaps.
- `sources`: which tables may hold the private records, and which records to change.
- `trial`: the runs for one of those, from the boldest change to milder ones.
- `effects`: what a change has done to the training's rows.
- `leaks`: what else it has changed, and whether chance or the program's own noise explains that.
- `origin`: the line at which a leak begins.
"""
