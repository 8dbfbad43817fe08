"""Which of the saved values that differ between twin runs are statistics of the data.

Much else that a program saves follows the data too, and is accused no more than what it prints:
logs, figures, the losses and accuracies of its models, and working copies of the records.

A twin's trace comes in, and the values that are left go out, to be tested with one changed record.
"""

import re

from fdp_torch.records.vocabulary import in_full
from fdp_torch.watch.twins.differences import Differences, among, differences, without
from fdp_torch.watch.twins.series import Series
from fdp_torch.watch.twins.trace import Role, Trace

_LOG_OR_FIGURE = re.compile(
    r"(?<![a-z])(logs?|loss(es)?|acc|accs|accurac(y|ies)|auc|auroc|f1|precision|recall|mse|rmse"
    r"|mae|scores?|metrics?|history|tfevents)(?![a-z])|\.(out|png|jpe?g|svg|pdf|gif|html)\b",
    re.IGNORECASE,
)
# Under such a name, a single number is the metric of a model that need not be one of torch's.
_RESULTS = re.compile(r"result|baseline|eval", re.IGNORECASE)
# An array, a list or a file with so many rows for each private record is taken for a copy of some
# records. A held-out part is seldom smaller than a tenth. A dict, as a vocabulary is, has no rows.
_ROWS_OF_A_COPY = 0.1
_LEAST_ROWS_OF_A_COPY = 32
# An accuracy takes few values, and may be alike under other noise by chance. So it gets two tries.
_OTHER_NOISES = 2


def saved_statistics(series: Series, twin: Trace) -> Differences:
    """The saved values in which ``twin`` differs from the reference run, and no model's metrics.

    It makes further runs only if the names and sizes of the values leave any.
    """
    reference = series.reference.trace
    saved = only_saved(differences(reference, twin))
    if not saved:
        return {}
    in_modules = reference.timeline.checksums()
    least_rows = max(_LEAST_ROWS_OF_A_COPY, _ROWS_OF_A_COPY * min(reference.data.sizes, default=0))
    candidates: Differences = {}
    for name, difference in saved.items():
        value = reference.saved[name]
        is_copy = bool(reference.data.sizes) and value.length >= least_rows
        # The tensors of modules are compared under their own names.
        is_judged_elsewhere = value.size > 0 and value.checksum in in_modules
        is_result = value.size == 1 and _RESULTS.search(in_full(name))
        is_log = is_result or _LOG_OR_FIGURE.search(in_full(name))
        if not (is_copy or is_judged_elsewhere or is_log):
            candidates[name] = difference

    found = candidates
    for number in range(1, _OTHER_NOISES + 1):
        if found:
            found = without(found, differences(reference, series.with_other_private_noise(number)))
    if candidates and any(source.is_unseeded for source in reference.noise_sources.values()):
        # Such noise is another in every run, so its values have just been taken for metrics.
        found |= among(candidates, differences(reference, series.second_reference))
    return found


def only_saved(found: Differences) -> Differences:
    """Those that are parts of files."""
    return {name: each for name, each in found.items() if each.role is Role.SAVED}


def saved_beside_modules(trace: Trace) -> set[str]:
    """The names of the saved values that none of the run's modules holds."""
    in_modules = trace.timeline.checksums()
    return {name for name, value in trace.saved.items() if value.checksum not in in_modules}
