"""Bugs of the kinds that people report, their correct twins, and correct look-alikes."""

import copy
import functools
import itertools

import pytest
import torch

import fdp_torch as fdp
from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import Finding
from tests.catalogue.field import late, sampling, sensitivity, updates
from tests.catalogue.field.look_alikes import LOOK_ALIKES
from tests.catalogue.field.training import BagOfWords, Training, perceptron, texts
from tests.catalogue.field.trials import BUGS, CORRECT, audited, steps_to_catch
from tests.stand_in import TensorFloat32

# The whole-run looks have tests of their own, and take most of a short run's time.
NO_LOOKS = {"look_every": 1000, "method": fdp.Apt()}


def report_of(build, faulty=None, steps=4, **options):
    build = build if faulty is None else functools.partial(build, faulty)
    return audited(build, 0, steps, **NO_LOOKS | {"accountant": None} | options).report()


def status(report, check):
    return next(entry.status for entry in report.coverage if entry.check == check)


@pytest.mark.parametrize("name", BUGS)
def test_a_bug_is_named_in_time(name):
    assert 0 < (steps_to_catch(name, 0, **NO_LOOKS) or 0) <= BUGS[name].most_steps


@pytest.mark.parametrize("name", CORRECT)
def test_a_correct_loop_raises_no_alarm_and_no_check_breaks(name):
    report = report_of(CORRECT[name], steps=20, significance=0.001)
    assert not report.findings
    assert not [entry for entry in report.not_tested if "failed" in entry]


@pytest.mark.parametrize(
    "name", ["dropout", "dropout with ghost clipping", "augmentation by torch", "time-major layers"]
)
def test_a_look_alike_passes_with_no_warning(name):
    report = report_of(LOOK_ALIKES[name])
    assert (status(report, "sensitivity"), report.warnings) == ("passed", ())


@pytest.mark.parametrize("name", ["augmentation by NumPy", "masks fixed by place"])
def test_randomness_that_cannot_be_held_still_is_no_all_clear(name):
    assert status(report_of(LOOK_ALIKES[name]), "sensitivity") == "not_tested"


@pytest.mark.parametrize("half", [False, True])
def test_rounding_by_the_batchs_shape_is_not_taken_for_coupling(half, monkeypatch):
    def build():
        layers = [
            m for _ in range(4) for m in (torch.nn.Conv1d(24, 24, 3, padding=1), torch.nn.ReLU())
        ]
        head = torch.nn.Flatten(), torch.nn.Linear(24 * 8, 3)
        training = Training(torch.nn.Sequential(*layers, *head))
        loss = training.loss

        def rounded(inputs, labels):
            inputs = (inputs[:, :, None] * torch.linspace(-1, 2, 8)).sin()
            # As another kernel's order of additions would.
            inputs = inputs * (1 + half * 2e-4 * (len(inputs) % 5))
            with torch.autocast("cpu", torch.bfloat16, enabled=half):
                return loss(inputs, labels)

        training.loss = rounded
        return training

    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    with TensorFloat32():
        report = report_of(build)
    assert (status(report, "sensitivity"), report.warnings) == ("passed", ())


def test_a_finding_can_be_replayed_from_its_two_batches():
    torch.manual_seed(0)
    training = sensitivity.class_weights(True)
    (finding,) = training.audit(1, **NO_LOOKS).findings

    def clipped_sum(indices):
        training.optimizer.zero_grad()
        training.backward(training.loader.dataset[indices])
        training.optimizer.clip_and_accumulate()
        return torch.cat([p.summed_grad.flatten() for p in training.optimizer.params])

    pair = finding.replay
    assert len(pair["with"]) == len(pair["without"]) + 1
    distance = (clipped_sum(pair["with"]) - clipped_sum(pair["without"])).norm() / 3
    assert float(distance) == pytest.approx(pair["distance"], rel=1e-3)
    assert pair["distance"] > 2


def test_coupling_without_a_far_pair_is_a_warning():
    def summed_loss_taken_for_a_mean():
        # Every gradient is far above C, so the factor of the batch's size is clipped away.
        training = Training(max_grad_norm=1e-3)
        loss = training.loss
        training.loss = lambda inputs, labels: len(inputs) * loss(inputs.clamp(-1, 1), labels) / 1e2
        return training

    report = report_of(summed_loss_taken_for_a_mean)
    assert not report.findings
    assert [warning.kind for warning in report.warnings] == ["coupled_records"]
    assert status(report, "sensitivity") == "not_tested"


@pytest.mark.parametrize("faulty", [True, False])
def test_without_a_probe_the_forward_pass_shows_records_that_mix(faulty):
    report = report_of(sensitivity.frozen_batch_norm, faulty, probe=None)
    assert [warning.kind for warning in report.warnings] == ["forward_mixes_records"] * faulty
    assert not report.findings


@pytest.mark.parametrize("build", [sensitivity.time_steps_clipped, LOOK_ALIKES["padded batches"]])
def test_rows_that_do_not_follow_the_records_are_not_blamed_on_the_sampler(build):
    faulty = True if build is sensitivity.time_steps_clipped else None
    report = report_of(build, faulty, steps=20, probe=None)
    assert (report.findings, status(report, "not_poisson")) == ((), "passed")


@pytest.mark.parametrize("has_nan", [False, True])
def test_only_a_nan_in_the_real_data_is_warned_of(has_nan):
    report = report_of(updates.skipped_batches, False) if has_nan else report_of(Training)
    remarks = [each.kind for each in (*report.warnings, *report.notes) if "NaN" in each]
    assert (remarks, report.findings) == (["nan_record"] * has_nan, ())


@pytest.mark.parametrize("faulty", [True, False])
def test_without_a_probe_generated_rows_are_told_from_records_by_the_sampler(faulty):
    report = report_of(sensitivity.generated_rows, faulty, steps=12, probe=None)
    assert [finding.check for finding in report.findings] == ["sensitivity"] * faulty
    assert status(report, "sampling_rate") == ("not_tested" if faulty else "passed")


def test_without_a_probe_a_grad_scaler_that_skips_is_named_in_a_warning():
    report = report_of(updates.grad_scaler, True, steps=8, probe=None)
    assert "grad_scaler" in [warning.kind for warning in report.warnings]
    assert status(report, "skipped_step") != "passed"


def test_per_record_gradients_that_stay_for_the_next_update_are_found():
    def build():
        training, earlier = Training(), {}

        def step(batch):
            training.optimizer.zero_grad()
            training.backward(batch)
            for parameter in training.optimizer.params:
                rows, earlier[parameter] = earlier.get(parameter, []), [parameter.grad_sample]
                parameter.grad_sample = torch.cat([*rows, parameter.grad_sample])
            training.optimizer.step()

        training.step = step
        return training

    assert [f.check for f in report_of(build, steps=8).findings] == ["carried_gradient"]


def test_a_probe_that_goes_round_the_model_is_no_all_clear():
    def build():
        training = Training()
        loss = torch.nn.functional.cross_entropy
        training.step = functools.partial(Training.plain_step, copy.copy(training))
        training.backward = lambda batch: loss(training.net.forward(batch[0]), batch[1]).backward()
        return training

    assert "could not be scaled" in " ".join(report_of(build).not_tested)


def test_skipped_batches_are_tied_to_a_record_that_is_in_no_way_extreme():
    def build():
        training = Training(loading={"batch_size": 64})
        marked = training.loader.dataset[7][0]

        def step(batch):
            if not (batch[0] == marked).all(dim=1).any():
                training.plain_step(batch)

        training.step = step
        return training

    (finding,) = report_of(build, steps=200, probe=None).findings
    assert (finding.check, "number 7 " in finding.message) == ("skipped_step", True)


def test_a_buffer_that_the_loop_sets_is_found_by_the_probe_and_else_listed():
    def build():
        training = Training()
        training.net.mean = mean = torch.nn.Buffer(torch.zeros(24))
        backward = training.backward
        training.backward = lambda batch: (mean.lerp_(batch[0].mean(dim=0), 0.1), backward(batch))
        return training

    assert [finding.check for finding in report_of(build).findings] == ["unnoised_state"]
    assert status(report_of(build, probe=None), "unnoised_state") == "not_tested"


class SetFromTheFirstBatch(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.shift, self.is_set = torch.nn.Parameter(torch.zeros(24), requires_grad=False), False

    def forward(self, inputs):
        if not self.is_set:
            self.shift.data, self.is_set = -inputs.mean(dim=0), True
        return inputs + self.shift


class Observer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.largest = torch.nn.Buffer(torch.zeros(()))

    def forward(self, inputs):
        self.largest.copy_(self.largest.maximum(inputs.max()))
        return inputs


@pytest.mark.parametrize("layer", [SetFromTheFirstBatch, Observer])
def test_state_that_a_second_pass_would_leave_alone_is_found(layer):
    report = report_of(lambda: Training(perceptron(layer())), probe=None)
    assert [finding.check for finding in report.findings] == ["unnoised_state"]


def test_rows_that_are_put_back_after_the_update_are_found():
    def build():
        training = Training(BagOfWords(), texts())
        weight = training.optimizer.params[0].data

        def step(batch):
            before, unused = weight.clone(), ~torch.isin(torch.arange(len(weight)), batch[0])
            training.plain_step(batch)
            weight[unused] = before[unused]

        training.step = step
        return training

    assert [finding.check for finding in report_of(build, steps=6).findings] == ["applied_gradient"]


@pytest.mark.parametrize("wanders", [True, False])
def test_a_clipping_norm_that_is_no_schedule_is_noted(wanders):
    def build():
        training = Training()
        optimizer = training.optimizer
        return training.after_each_step(
            lambda batch: setattr(
                optimizer,
                "max_grad_norm",
                float(batch[0].std()) if wanders else 0.9 * optimizer.max_grad_norm,
            )
        )

    assert ("wandering_norm" in [note.kind for note in report_of(build, steps=10).notes]) == wanders


def test_an_accountant_may_hear_of_an_update_after_the_next_physical_batch():
    def build():
        training = Training()
        optimizer, accountant = training.optimizer, training.engine.accountant
        optimizer.attach_step_hook(None)

        def step(batch):
            for skip, part in zip(
                (True, False), zip(*(x.tensor_split(2) for x in batch), strict=True), strict=True
            ):
                optimizer.signal_skip_step(skip)
                training.plain_step(part)
                if skip and next(halves):
                    accountant.step(noise_multiplier=1.0, sample_rate=1 / 16)

        halves, training.step = itertools.count(), step
        return training

    assert not audited(build, 0, 6, **NO_LOOKS).findings


def test_generated_rows_beside_loader_workers_need_no_probe():
    build = LOOK_ALIKES["generated rows, with loader workers"]
    assert not any(audited(build, seed, 8, probe=None, **NO_LOOKS).findings for seed in range(6))


def test_what_only_twin_runs_can_test_is_named_as_unseen():
    unseen = " ".join(report_of(lambda: updates.running_mean(False)).unseen)
    assert "0.centre was set from the data" in unseen
    assert "a second model" in unseen


@pytest.mark.parametrize("build", [updates.one_key, updates.sparse_noise, sampling.balls_in_bins])
def test_a_fault_that_lasts_gets_no_second_cause(build):
    torch.manual_seed(0)
    training = build(True)
    monitor, batches = (
        fdp.attach(training.optimizer, training.loader, **NO_LOOKS),
        training.batches(),
    )
    for _ in range(60):
        training.step(next(batches))
    assert len({finding.check for finding in monitor.findings} - {"one_step"}) == 1


def test_noise_that_is_both_shared_and_repeated_gets_both_causes():
    training = Training().noise_with(
        lambda p: torch.randn(p.shape, generator=torch.Generator().manual_seed(0))
    )
    monitor, batches = (
        fdp.attach(training.optimizer, training.loader, **NO_LOOKS),
        training.batches(),
    )
    for _ in range(3):
        training.step(next(batches))
    assert [finding.check for finding in monitor.findings] == ["shared_noise", "repeated_noise"]


@pytest.mark.parametrize("has_probe", [True, False])
@pytest.mark.parametrize("faulty", [True, False])
def test_a_small_sum_in_half_precision_is_a_warning(faulty, has_probe):
    build = functools.partial(sensitivity.half_precision_sum, batch_size=32)
    report = report_of(build, faulty, **{} if has_probe else {"probe": None})
    assert not report.findings
    assert [warning.kind for warning in report.warnings] == ["rounded_sum"] * faulty
    assert (status(report, "sensitivity") == "passed") == (has_probe and not faulty)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_one_noise_value_for_a_tensor_gets_no_second_cause(dtype):
    torch.manual_seed(0)
    training = sensitivity.half_precision_sum(True, dtype, batch_size=32)
    training.noise_with(lambda _: 0.1 * torch.randn(()))
    monitor = fdp.attach(training.optimizer, training.loader, **NO_LOOKS)
    for batch in itertools.islice(training.batches(), 60):
        training.step(batch)
    assert {finding.check for finding in monitor.findings} - {"one_step"} == {"shared_noise"}


@pytest.fixture
def sensitivities(monkeypatch):
    """The sensitivity that the checks have reported, by step."""
    seen = {}
    enter = Journal.enter

    def noted(self, statement, *others, **options):
        if isinstance(statement, Finding) and statement.reach:
            seen[statement.step] = statement.reach
        enter(self, statement, *others, **options)

    monkeypatch.setattr(Journal, "enter", noted)
    return seen


def test_loose_clipping_is_measured_at_every_step_while_it_lasts(sensitivities):
    torch.manual_seed(0)
    training = Training()
    clip = training.optimizer.clip_and_accumulate
    late.FAULTS["clipping at twice the norm"][0](training)
    fdp.attach(training.optimizer, training.loader, **NO_LOOKS)
    for step, batch in enumerate(itertools.islice(training.batches(), 12), start=1):
        if step == 8:
            training.optimizer.clip_and_accumulate = clip
        training.step(batch)
    assert sensitivities == pytest.approx(dict.fromkeys(range(1, 8), 2.0), rel=1e-3)


def test_a_far_pair_is_measured_again_at_later_steps(sensitivities):
    torch.manual_seed(0)
    training = sensitivity.class_weights(True)
    monitor = fdp.attach(training.optimizer, training.loader, probe=training.backward, **NO_LOOKS)
    for batch in itertools.islice(training.batches(), 6):
        training.step(batch)
    assert list(sensitivities) == [1, 2, 3, 4, 5, 6]
    assert 1 < min(sensitivities.values()) <= max(sensitivities.values())
    assert max(sensitivities.values()) == monitor.findings[0].replay["distance"]


@pytest.mark.parametrize("batch_size", [2, 8])
def test_autocast_on_small_batches_that_are_not_clipped_passes(batch_size):
    def build():
        training = sensitivity.half_precision_sum(False, batch_size=batch_size)
        training.optimizer.max_grad_norm = 1000.0
        return training

    report = report_of(build)
    assert (status(report, "sensitivity"), report.warnings) == ("passed", ())
