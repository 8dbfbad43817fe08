"""Writing the ledger of a watched program: which trainings share records, and which add up.

In each process of the real run, `rows` notes the records of a training and `weight_log` its first
and last weights. From what all processes have noted, `overlap` tells the parts of the data and
`lineage` what continues what. `releases` puts those together with the monitors' measurements.
"""
