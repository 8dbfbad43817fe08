"""Each threshold of the direct checks, from both sides: what it lets pass, and what it finds."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

from fdp_torch import monitor
from fdp_torch.monitor.checks.applied import AppliedGradient
from fdp_torch.monitor.checks.carry import CarriedRows
from fdp_torch.monitor.checks.clipping import KeptNorm, SumLength
from fdp_torch.monitor.checks.model import ForwardPass
from fdp_torch.monitor.checks.neighbours import NeighbouringBatches
from fdp_torch.monitor.checks.noise import NoiseMoments
from fdp_torch.monitor.checks.oversized_rows import OversizedRows
from fdp_torch.monitor.checks.replay import ReplayedBatches
from fdp_torch.monitor.checks.ruined_steps import RuinedSteps
from fdp_torch.monitor.checks.touched_entries import TouchedEntries
from fdp_torch.monitor.checks.update import WeightChange
from fdp_torch.monitor.record import Draws, Sizes
from fdp_torch.results.findings import Finding, Untested
from tests.monitor.checks.made_up import (
    Probe,
    Rows,
    Vectors,
    clipped,
    findings_of,
    one_tensor,
    remarks_of,
    rounded,
    statements_of,
    step_record,
)

FIRST_STEPS = [step_record(step) for step in (1, 2, 3)]


def test_every_test_that_a_comment_names_exists():
    def words(folder, pattern):
        texts = (path.read_text(encoding="utf-8") for path in folder.rglob("*.py"))
        return {word for text in texts for word in re.findall(pattern, text)}

    named = words(Path(monitor.__file__).parent, r"(?<![\w/])(test_\w{20,})")
    assert len(named) > 10
    assert not named - words(Path(__file__).parents[2], r"def (test_\w+)")


@pytest.mark.parametrize(
    ("dtype", "scale", "is_found"),
    [
        (torch.float32, 0.9985, False),
        (torch.float32, 0.993, True),
        (torch.bfloat16, 0.988, False),
        (torch.bfloat16, 0.96, True),
    ],
)
def test_the_noise_may_be_off_by_its_rounding_and_no_more(dtype, scale, is_found):
    random = np.random.default_rng(0)
    coordinates = one_tensor(2**17)
    total = rounded(random.normal(size=2**17), dtype)
    noises = (rounded(scale * random.normal(size=2**17), dtype) for _ in range(30))
    records = (
        step_record(step, coordinates, dtype, clipped=total, noised=rounded(total + noise, dtype))
        for step, noise in enumerate(noises, start=1)
    )
    assert findings_of(NoiseMoments, records) == ({"noise_scale"} if is_found else set())


@pytest.mark.parametrize(("limit", "is_found"), [(1.0, False), (1.04, True)])
def test_clipping_in_bfloat16_is_tolerated(limit, is_found):
    rows = np.random.default_rng(0).normal(size=(20_000, 4)) * 100
    longest = np.linalg.norm(clipped(rows, limit, torch.bfloat16), axis=1).max()
    assert longest > 1.005
    record = step_record(1, kept_norm=(longest, ""), measured_sum=(64 * longest, 64))
    for check in KeptNorm, SumLength:
        assert findings_of(check, [record]) == ({"clipping"} if is_found else set())


@pytest.mark.parametrize(
    ("dtype", "limit", "is_found"),
    [
        (torch.float32, 1.002, False),
        (torch.float32, 1.015, True),
        (torch.bfloat16, 1.012, False),
        (torch.bfloat16, 1.05, True),
    ],
)
def test_a_made_up_row_may_be_long_by_its_rounding_and_no_more(dtype, limit, is_found):
    records = [step_record(step, dtype=dtype) for step in (1, 2, 3)]
    found = findings_of(OversizedRows, records, row_clipper=Rows(limit, dtype))
    assert found == ({"clipping"} if is_found else set())


@pytest.mark.parametrize(
    ("carry", "jitter", "expected"),
    [(0, 0.008, []), (0.03, 0, [Finding]), (0.2, 0.02, [Finding]), (0, 0.2, [Untested])],
)
def test_a_slight_carry_is_found_and_a_varying_kernel_is_not(carry, jitter, expected):
    clipper = Rows(carry=carry, jitter=jitter)
    statements = statements_of(CarriedRows, FIRST_STEPS, row_clipper=clipper)
    assert [type(each) for each in statements] == expected


def top_entries(values):
    return values * (np.abs(values) > np.quantile(np.abs(values), 0.9))


def with_more_noise(values):
    return values + 25 * np.random.default_rng(99).normal(size=len(values))


@pytest.mark.parametrize("is_noised", [True, False])
@pytest.mark.parametrize("function", [np.sign, np.tanh, top_entries, with_more_noise])
@pytest.mark.parametrize("sum_size", [0.1, 1.0, 30.0, 300.0])
def test_functions_of_the_noised_gradient_keep_a_trace_of_the_noise(sum_size, function, is_noised):
    coordinates = one_tensor(40_000)
    found = []
    for seed in range(5):
        total, noise = np.random.default_rng(seed).normal(size=(2, 40_000)) * [[sum_size], [1]]
        applied = function((total + is_noised * noise) / max(sum_size, 1))
        record = step_record(1, coordinates, clipped=total, noised=total + noise, applied=applied)
        found.append(bool(findings_of(AppliedGradient, [record])))
    # Where the sum drowns the noise, nothing can be told. Chance hides one fault in twenty.
    assert sum(found) >= 4 if not is_noised and sum_size <= 1 else not any(found)


OPTIMIZERS = {
    "Adam": lambda weights: torch.optim.Adam(weights, 0.01),
    "AdamW": lambda weights: torch.optim.AdamW(weights, 0.01, weight_decay=0.5),
    "RMSprop": lambda weights: torch.optim.RMSprop(weights, 0.01, momentum=0.9),
    "Rprop": lambda weights: torch.optim.Rprop(weights, 0.01),
    "Adagrad": lambda weights: torch.optim.Adagrad(weights, 0.01),
}


@pytest.mark.parametrize("is_noised", [True, False])
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("sum_size", [0.1, 1.5, 11.0])
def test_optimizers_keep_a_trace_of_the_noise_unless_they_get_the_raw_gradient(
    sum_size, name, is_noised
):
    random = np.random.default_rng(0)
    coordinates = one_tensor(2048)
    weights = torch.from_numpy(random.normal(size=2048)).float()
    optimizer = OPTIMIZERS[name]([weights])

    def take_step(step):
        total = sum_size * random.normal(size=2048)
        noised = total + random.normal(size=2048)
        before = weights.double().numpy()
        weights.grad = torch.from_numpy(noised if is_noised else total).float()
        optimizer.step()
        both = before, weights.double().numpy()
        return step_record(step, coordinates, clipped=total, noised=noised, weights=both)

    found = findings_of(WeightChange, map(take_step, range(1, 21)))
    # Where the sum drowns the noise, nothing can be told.
    assert found == ({"update"} if not is_noised and sum_size < 2 else set())


ENTRIES = np.arange(400)
# From the step, the touched entries and the noised sum: the entries that are updated.
MASKS = {
    "the touched ones": (True, lambda step, touched, noised: touched),
    "all but one of those": (True, lambda step, touched, noised: touched & (touched.cumsum() > 1)),
    "those and most others": (True, lambda step, touched, noised: touched | (ENTRIES % 3 > 0)),
    "the largest": (False, lambda step, touched, noised: np.abs(noised) > 4),
    "the largest, and two others": (
        False,
        lambda step, touched, noised: (
            (np.abs(noised) > 4) | (np.abs(noised).argsort().argsort() < 2)
        ),
    ),
    "a rotating mask, mostly of unused entries": (
        False,
        lambda step, touched, noised: np.where(
            ENTRIES < 300, step != ENTRIES % 50, step == ENTRIES % 9
        ),
    ),
    "a rotating half": (False, lambda step, touched, noised: (ENTRIES + step) % 2 == 0),
    "a fixed mask": (False, lambda step, touched, noised: ENTRIES < 300),
    "a growing mask": (False, lambda step, touched, noised: 350 - 5 * step > ENTRIES),
    "a mask that regrows now and then": (
        False,
        lambda step, touched, noised: (ENTRIES < 300) | (step // 3 == ENTRIES % 4),
    ),
    "a mask in which one entry moves": (
        False,
        lambda step, touched, noised: (ENTRIES < 300) | (300 + step == ENTRIES),
    ),
}


@pytest.mark.parametrize("name", MASKS)
def test_only_a_mask_that_moves_with_the_batch_is_found(name):
    is_leak, mask = MASKS[name]
    random = np.random.default_rng(0)
    coordinates = one_tensor(400)

    def take_step(step):
        # No record ever touches the last hundred entries, as after pruning.
        touched = (random.random(400) < 0.4) & (ENTRIES < 300)
        total = touched * (10.0 if "largest" in name else 2.3)
        noised = total + random.normal(size=400)
        applied = noised * mask(step, touched, noised)
        return step_record(step, coordinates, clipped=total, noised=noised, applied=applied)

    assert bool(findings_of(TouchedEntries, map(take_step, range(1, 10)))) == is_leak


class Model:
    """Its output is off by a share ``mixing`` of the other rows, and by a share of ``chance``."""

    def __init__(self, mixing, chance):
        self._mixing = mixing
        self._chance = chance
        self._random = np.random.default_rng(0)
        self._rows = self._random.normal(size=(5, 100))

    def replay(self, rows):
        output = self._rows[rows[0]] + self._mixing * self._rows[rows[1:]].mean(axis=0)
        return [(output + self._chance * self._random.normal(size=100))[None]], {}


@pytest.mark.parametrize(
    ("mixing", "chance", "is_remarked"),
    [(0.03, 0, False), (0.1, 0, True), (1, 0.0005, True), (0.1, 0.005, False), (0, 0.1, False)],
)
def test_an_output_that_follows_other_rows_is_told_from_rounding_and_chance(
    mixing, chance, is_remarked
):
    assert bool(remarks_of(ForwardPass, FIRST_STEPS, model=Model(mixing, chance))) == is_remarked


@pytest.mark.parametrize(("weight", "expected"), [(300.0, Finding), (3000.0, Untested)])
def test_a_nan_is_a_finding_unless_the_weights_have_diverged(weight, expected):
    weights = (np.full(100, weight),) * 2
    records = [
        step_record(1, clipped=np.ones(100), weights=weights),
        step_record(2, clipped=np.full(100, np.nan), weights=weights),
    ]
    assert [type(each) for each in statements_of(RuinedSteps, records)] == [expected]


@pytest.mark.parametrize(("undrawn", "is_remarked"), [(2, False), (8, True)])
def test_a_few_undrawn_updates_are_no_replay(undrawn, is_remarked):
    records = [
        step_record(
            step,
            sizes=Sizes(records=(step + 10,), trials=(200,), rate=0.1),
            draws=Draws(records=200, batches=(), is_undrawn=step <= undrawn),
        )
        for step in range(1, 20)
    ]
    assert bool(remarks_of(ReplayedBatches, records)) == is_remarked


def probed(change, batch_size=32):
    abilities = {"record_clipper": Probe(change, batch_size), "dataset": Vectors()}
    return (
        findings_of(NeighbouringBatches, FIRST_STEPS, **abilities),
        remarks_of(NeighbouringBatches, FIRST_STEPS, **abilities),
    )


@pytest.mark.parametrize(("share", "is_coupled"), [(0.012, False), (0.04, True)])
def test_coupling_is_found_from_a_few_percent_and_rounding_is_not(share, is_coupled):
    # As if another kernel took over for larger batches.
    findings, remarks = probed(lambda rows: rows * (1 - share * (len(rows) > 28)))
    assert (findings, remarks) == (set(), {"coupled_records"} if is_coupled else set())


@pytest.mark.parametrize(("share", "is_too_far"), [(0.0013, False), (0.003, True)])
def test_a_pair_is_too_far_only_beyond_its_rounding(share, is_too_far):
    # Records are coupled harmlessly, and the 65th makes all others longer by this share.
    def change(rows):
        return rows * (0.9 if len(rows) < 30 else 1) * (1 + share * (len(rows) == 65))

    findings, remarks = probed(change, batch_size=65)
    assert (findings, remarks) == (
        ({"sensitivity"}, set()) if is_too_far else (set(), {"coupled_records"})
    )
