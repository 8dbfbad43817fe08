"""Finding the caches that an earlier call of a function has left.

A function that loads its scaler from such a file returns the same on any data, and would pass. A
file is a cache if the function writes it again when it does not find it. Twin runs then go without.
The file is hidden only from those runs, and is never changed.
"""

from dataclasses import replace

from fdp_torch.watch.twins.series import Series

# Each costs a run. A function may read thousands of public files, and its caches are the newest.
_MOST_TRIED = 6


def caches_of(series: Series) -> frozenset[str]:
    """The real paths of those that the reference run has read."""
    run, trace, _ = series.reference
    caches = set()
    found = [path for path in trace.found_files if path not in run.hidden_files]
    for path in found[:_MOST_TRIED]:
        hidden = run.hidden_files | {path}
        twin = series.tried(replace(run, purpose="without a file", hidden_files=hidden))
        if twin is not None and path in twin.remade_files:
            caches.add(path)
    return frozenset(caches)
