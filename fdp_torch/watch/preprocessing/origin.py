"""Finding the line of the program at which a leak begins.

The two runs that show the leak are made once more with their variables traced. A sentence on the
first variable that gives it away goes out.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from fdp_torch.results.gaps import Gap
from fdp_torch.watch.preprocessing.effects import Reach
from fdp_torch.watch.preprocessing.trial import Pair
from fdp_torch.watch.twins.inputs.record_change import RecordChange
from fdp_torch.watch.twins.inputs.variables import Variable, Variables
from fdp_torch.watch.twins.series import Series

# A variable with a row for a tenth of the training records holds records. A shorter one is fitted.
_SHARE_OF_RECORDS = 0.1
# A new shuffle puts most rows elsewhere, and new values put next to none.
_MOST_MOVED = 0.5


def origin_of(series: Series, pair: Pair) -> str:
    """A sentence with no full stop; empty if no variable shows it."""
    base = _variables(series, pair.base_change)
    twin = _variables(series, pair.change)
    first_statistic: Variable | None = None
    for variable, one in base.items():
        other = twin.get(variable)
        if other is None or np.array_equal(one, other):
            continue
        if len(one) < _SHARE_OF_RECORDS * pair.effect.of_rows:
            first_statistic = first_statistic or variable
        elif _has_spread(one, other, pair):
            return f"That first shows in `{variable.name}`, at {variable.line}"
    if first_statistic is None or pair.effect.reach is Reach.COPIES:
        return ""
    name, line, _ = first_statistic
    return f"The first value that follows the change is `{name}`, at {line}"


def _variables(series: Series, change: RecordChange | None) -> Variables:
    run = replace(
        series.reference.run,
        purpose="to find the line",
        record_change=change,
        traces_variables=True,
        most_snapshots=1,
    )
    trace = series.of_any_size(run)
    return {} if isinstance(trace, Gap) else trace.inputs.variables


def _has_spread(one: np.ndarray, other: np.ndarray, pair: Pair) -> bool:
    """Whether more rows have new values than records were changed."""
    if len(one) != len(other):
        return False
    new = Counter(other.tolist()) - Counter(one.tolist())
    moved = np.isin(other[one != other], one).mean()
    return new.total() > pair.records and bool(moved < _MOST_MOVED)
