"""The kinds of fault: their names, how they are usually mended, and which explains which."""

from dataclasses import dataclass, replace

from fdp_torch.sequential.notes import Note


@dataclass(frozen=True)
class Kind:
    """What ``Finding.check`` names.

    Attributes:
        title: what is tested, as reports list it.
        remedy: how such a bug is usually mended.
        by_chance: whether a correct run can be flagged, so that it needs a share of the
            significance, which is the budget for false alarms.
        symptom_of: faults that also trip this check. After one of them it stays silent.
    """

    title: str
    remedy: str
    by_chance: bool = False
    symptom_of: tuple[str, ...] = ()


# Groups of faults for `symptom_of`: the noise is missing or not independent, a record's effect
# is not bounded by C, or the batches are not as accounted.
_NOT_FRESH_NOISE = ("no_noise", "noise_depends_on_data", "repeated_noise")
_NOT_NOISE = (*_NOT_FRESH_NOISE, "shared_noise")
_UNBOUNDED = ("clipping", "clipping_not_per_record", "sensitivity", "carried_gradient")
NOT_POISSON = ("not_poisson", "replayed_batches", "unequal_rates")
_WRONG_BATCHES = ("not_poisson", "sampling_rate", "repeated_record", "replayed_batches")

KINDS = {
    "whole_run": Kind(
        "Whole-run scores",
        "Mend the other findings first. If there are none, the claim is stronger than σ, the "
        "sampling rate and the steps give.",
    ),
    "promise": Kind(
        "The promise, by arithmetic",
        "Calibrate the noise for the steps, the batches and the unit that the run really has, or "
        "promise the ε that it has.",
        by_chance=True,
    ),
    "one_step": Kind(
        "Single steps",
        "Mend the other findings first, then compare the noise that is drawn with the σ that is "
        "accounted.",
    ),
    "no_noise": Kind(
        "Noise on every entry",
        "Put every trained parameter into the DP optimizer, and noise each of its entries at "
        "every step, also those that the batch did not touch.",
        by_chance=True,
    ),
    "noise_scale": Kind(
        "Noise scale",
        "Add noise of standard deviation σC to the sum, and only then divide by the expected "
        "batch size. Tell the accountant the same σ.",
        by_chance=True,
        # Noise that tensors share can still have the right scale, so that explains nothing here.
        symptom_of=(*_NOT_FRESH_NOISE, "noise_mean"),
    ),
    "noise_mean": Kind(
        "Noise mean",
        "Draw the noise from a centred normal distribution: randn, not rand.",
        by_chance=True,
        symptom_of=_NOT_NOISE,
    ),
    "noise_shape": Kind(
        "Noise shape",
        "Draw Gaussian noise, or use an accountant for the distribution that you draw.",
        by_chance=True,
        symptom_of=(*_NOT_NOISE, "noise_mean"),
    ),
    "noise_depends_on_data": Kind(
        "Noise free of the data",
        "Overwrite the gradient with the clipped sum plus noise; do not add to what backward() "
        "left.",
        by_chance=True,
        symptom_of=("repeated_noise",),
    ),
    "shared_noise": Kind(
        "Separate noise for each entry",
        "Draw noise in each tensor's full shape, and split the key or advance the generator "
        "between tensors.",
        by_chance=True,
        symptom_of=("repeated_noise", "noise_depends_on_data", "noise_mean"),
    ),
    "repeated_noise": Kind(
        "Fresh noise at each step",
        "Seed the generator once, and save and restore its state with each checkpoint.",
        by_chance=True,
        symptom_of=("noise_depends_on_data", "noise_mean"),
    ),
    "clipping": Kind(
        "Clipping norm",
        "Clip each record's gradient by its norm over all trained tensors, to the C that the "
        "noise is scaled to.",
        symptom_of=_UNBOUNDED,
    ),
    "clipping_not_per_record": Kind(
        "Clipping by record",
        "Clip each record's gradient before any sum or mean over records.",
        symptom_of=_UNBOUNDED,
    ),
    "sensitivity": Kind(
        "Neighbouring batches",
        "Make each record's loss a function of that record alone: no batch statistics, and no "
        "mean over the batch's weights or tokens. Average a record's copies before clipping.",
        by_chance=True,
        symptom_of=_UNBOUNDED,
    ),
    "carried_gradient": Kind(
        "Nothing carried between steps",
        "Call the DP optimizer's zero_grad() after each step, and keep momentum and other state "
        "only of gradients that have been noised.",
        symptom_of=_UNBOUNDED,
    ),
    "applied_gradient": Kind(
        "Applied gradient",
        "Hand the optimizer the noised sum, divided by a constant, and let nothing that has seen "
        "the batch change it.",
        symptom_of=("no_noise",),
    ),
    "update": Kind(
        "Change of the weights",
        "Change the weights from the noised gradient alone. Run a closure before the clipping, "
        "and do not pass it to the inner optimizer.",
        symptom_of=("no_noise", "shared_noise", "applied_gradient"),
    ),
    "unnoised_state": Kind(
        "State outside the optimizer",
        "Let the data reach the model only through the noised gradient. Take running statistics, "
        "or the weights of an average, from public data.",
    ),
    "second_model": Kind(
        "Other models",
        "Train every part whose loss sees private records with the DP optimizer, or on public "
        "data and the private model's outputs alone.",
    ),
    "schedule": Kind(
        "Schedules and stopping",
        "Set the learning rate, the last step and the checkpoint to keep from the step's number, "
        "from public data or from a noised statistic.",
    ),
    "fitted_on_data": Kind(
        "Values fitted on the data",
        "Take ranges, vocabularies and frequencies from public knowledge, or from a private "
        "mechanism whose ε is added to the promise.",
    ),
    "preprocessing": Kind(
        "Preprocessing of the data file",
        "Make at most one row of each record. To balance classes, weight the loss by public "
        "shares in place of copying records.",
    ),
    "ruined_step": Kind(
        "Steps that a record can ruin",
        "Set each record's non-finite gradient to zero before clipping, or clean each record on "
        "its own before the model sees it.",
    ),
    "skipped_step": Kind(
        "Steps that a record can skip",
        "Noise, apply and account every batch that is drawn. Leave out a bad record, not its "
        "batch.",
        by_chance=True,
    ),
    "sampling_rate": Kind(
        "Sampling rate",
        "Tell the accountant the chance that a record is in an update, over all batches and "
        "processes that go into it.",
        by_chance=True,
        # Without the accountant's word the rate is a guess, and rows may not be records.
        symptom_of=(*_WRONG_BATCHES, "accounting", "sensitivity", "carried_gradient"),
    ),
    "not_poisson": Kind(
        "Poisson sampling",
        "Let each record join each batch by a coin of its own, as Opacus's DPDataLoader does, or "
        "account without amplification.",
        by_chance=True,
        symptom_of=(*_WRONG_BATCHES, "skipped_step"),
    ),
    "replayed_batches": Kind(
        "Fresh batches",
        "Draw each batch anew: iterate over the loader itself and not a list of it, take one step "
        "a batch, and seed the sampler only once.",
        by_chance=True,
        symptom_of=(*_WRONG_BATCHES, "unequal_rates"),
    ),
    "unequal_rates": Kind(
        "Each record's own rate",
        "Account at the highest rate of any record.",
        by_chance=True,
        symptom_of=_WRONG_BATCHES,
    ),
    "repeated_record": Kind(
        "A record once in an update",
        "Make each update of exactly one sampled batch, with one skip signal for each physical "
        "batch, and give the processes shares that do not overlap.",
        symptom_of=("sampling_rate",),
    ),
    "processes_alike": Kind(
        "Independent processes",
        "Give each process's sampler a seed of its own, such as the seed plus the rank.",
        by_chance=True,
        symptom_of=_WRONG_BATCHES,
    ),
    "accounting": Kind(
        "Accounted steps",
        "Chain the accountant's step hook and do not replace it; restore the accountant's state "
        "with each checkpoint.",
    ),
    "stated_epsilon": Kind(
        "The accountant's ε",
        "Use an accountant that gives an upper bound, such as PRV or RDP. The central-limit "
        "(GDP) one only approximates.",
    ),
}
_OUTSIDE_THE_STEP = ("second_model", "schedule", "fitted_on_data", "preprocessing")
# Any finding about the step says more of why the promise is broken.
KINDS["promise"] = replace(
    KINDS["promise"], symptom_of=tuple(kind for kind in KINDS if kind not in _OUTSIDE_THE_STEP)
)
# These faults leave the measured noise and batches as they are, so they explain no wrong sum of ε.
BESIDE_THE_ARITHMETIC = frozenset(
    {*_UNBOUNDED, *_OUTSIDE_THE_STEP, "update", "unnoised_state", "ruined_step"}
)
# Each of these has its own share of the error budget.
STATISTICAL_CHECKS = tuple(name for name, kind in KINDS.items() if kind.by_chance)

# The kinds of the blind spots that twin runs, which repeat a program on other data, look into.
AROUND_THE_STEP = "around_the_step"
BUFFERS = "buffers"
PREPROCESSING = "preprocessing"
NEVER_SEEN = (
    Note(
        "What goes around the private step: a second model, or a learning rate or stopping rule "
        "that follows the raw loss. fdp-watch tests that.",
        AROUND_THE_STEP,
    ),
    Note(
        "Scalers, vocabularies and frequencies that were fitted before the data set was made. "
        "fdp-watch and fdp_torch.audit_pipeline test that.",
        PREPROCESSING,
    ),
    Note(
        "The data set's size, which counts as public; one person's several records, unless the "
        "promise names their owners; tuning; and a noise seed that others know."
    ),
)
