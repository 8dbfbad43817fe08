"""The search for a batch and a record that moves its clipped sum by more than C.

`probe_round` is the way in. It draws records from a `survey` of the data set and from their
`variants`, takes them through the user's probe by `trials`, tests `additivity`, and runs the
`search` that fits. What it finds is a `pair`. All lengths are in units of C.

A *gain* is a factor on the gradient at the model's output, as if on every record's loss. A large
one has each record clipped in full, and a small one has none clipped.
"""
