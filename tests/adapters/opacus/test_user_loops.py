"""Loops and subclasses as people write them: the correct pass, and the faulty are named."""

import types

import pytest
import torch
from opacus import GradSampleModule, PrivacyEngine
from opacus.data_loader import DPDataLoader
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import fdp_torch as fdp
from tests.catalogue.opacus_setups import Loop, Setup

QUIET = {"significance": 0.001, "look_every": 1000, "claim": fdp.GaussianDP(3)}


def audit(loop, steps, **options):
    monitor = loop.attach(**QUIET | options)
    loop.train(steps)
    return monitor


def first(monitor):
    return [(finding.check, finding.message) for finding in monitor.findings[:1]]


def assert_named(monitor, check, words):
    assert [(kind, words in text) for kind, text in first(monitor)] == [(check, True)], first(
        monitor
    )


def untested(monitor):
    return " ".join(monitor.report().not_tested)


class InlineNoise(DPOptimizer):
    share = 1.0

    def noise(self, parameter):
        return self.share * self.noise_multiplier * self.max_grad_norm * torch.randn_like(parameter)

    def release(self, parameter):
        return (parameter.summed_grad + self.noise(parameter)) / 64

    def pre_step(self):
        self.clip_and_accumulate()
        for parameter in self.params:
            parameter.grad = self.release(parameter)
        self.step_hook(self)
        return True


class InPlaceNoise(InlineNoise):
    def release(self, parameter):
        return parameter.summed_grad.add_(self.noise(parameter)) / 64


class StagesThroughSuper(InlineNoise):
    def pre_step(self):
        DPOptimizer.clip_and_accumulate(self)
        for parameter in self.params:
            parameter.grad = self.release(parameter)
        self.step_hook(self)
        return True


class InPlaceThroughSuper(StagesThroughSuper, InPlaceNoise):
    pass


class OtherDivisor(InlineNoise):
    def release(self, parameter):
        return super().release(parameter) / 8


class RawGradient(InlineNoise):
    def release(self, parameter):
        return parameter.grad


class AveragedWhileNoising(InlineNoise):
    pre_step = DPOptimizer.pre_step

    def add_noise(self):
        for parameter in self.params:
            parameter.grad = self.release(parameter)

    def scale_grad(self):
        pass


class UpdateByHand(DPOptimizer):
    def step(self):
        self.pre_step()
        for parameter in self.params:
            parameter.data -= 0.1 * parameter.grad


class ClipTheMean(DPOptimizer):
    def clip_and_accumulate(self):
        nn.utils.clip_grad_norm_(self.params, self.max_grad_norm)
        for parameter in self.params:
            parameter.summed_grad = parameter.grad * self.expected_batch_size


def loop_with(kind, share=1.0):
    loop = Loop(Setup(), 0)
    loop.optimizer.__class__, loop.optimizer.share = kind, share
    return loop


@pytest.mark.parametrize(
    "kind", [InlineNoise, InPlaceNoise, StagesThroughSuper, AveragedWhileNoising]
)
def test_noise_of_a_subclasss_own_is_judged_by_its_effect(kind):
    assert not audit(loop_with(kind), 12).report().findings
    assert_named(audit(loop_with(kind, 0.5), 2), "noise_scale", "noise is 0.")
    bare = audit(loop_with(kind, 0.0), 2)
    if kind is StagesThroughSuper:
        # With its clipping unseen, a sum without noise looks like one that was noised in place.
        assert "goes round" in untested(bare)
    else:
        assert_named(bare, "no_noise", "any parameter")


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (InPlaceThroughSuper, "goes round"),
        (OtherDivisor, "cannot be read off"),
        (UpdateByHand, "was not called"),
    ],
)
def test_what_a_subclass_hides_is_listed_and_no_alarm(kind, words):
    monitor = audit(loop_with(kind), 6)
    assert words in untested(monitor)
    assert not monitor.findings


@pytest.mark.parametrize(
    ("kind", "check", "words"),
    [
        (RawGradient, "applied_gradient", "without the noising"),
        (ClipTheMean, "clipping_not_per_record", "follows averaging"),
    ],
)
def test_a_faulty_subclass_is_named(kind, check, words):
    assert_named(audit(loop_with(kind), 1, probe=None), check, words)


def test_a_clipped_sum_that_is_rounded_as_by_tf32_is_no_alarm():
    loop = Loop(Setup(), 0)

    def clip_and_accumulate(self):
        DPOptimizer.clip_and_accumulate(self)
        for parameter in self.params:
            parameter.summed_grad *= 1 + 2**-9

    loop.optimizer.clip_and_accumulate = types.MethodType(clip_and_accumulate, loop.optimizer)
    assert not audit(loop, 3).findings


def test_noise_that_rounding_swallows_is_not_tested():
    monitor = audit(Loop(Setup(sigma=1e-10), 0), 2, claim=None)
    assert "rounding" in untested(monitor)
    assert not monitor.findings


def test_a_schedule_of_expected_sizes_is_not_taken_for_the_actual_size():
    loop = Loop(Setup(), 0)
    scale_grad = loop.optimizer.scale_grad

    def meet_the_actual_size_every_other_step():
        rows = len(loop.optimizer.params[0].grad_sample)
        loop.optimizer.expected_batch_size = rows + monitor.steps % 2
        scale_grad()

    loop.optimizer.scale_grad = meet_the_actual_size_every_other_step
    monitor = loop.attach(**QUIET)
    loop.train(16)
    assert not monitor.findings


@pytest.mark.parametrize("hook_kept", [True, False])
def test_an_accountant_that_is_loaded_after_attach_hides_nothing(hook_kept):
    loop = Loop(Setup(), 0)
    monitor = loop.attach(**QUIET)
    loop.engine.accountant.history = [(1.0, 1 / 8, 300)]
    if not hook_kept:
        loop.optimizer.attach_step_hook(lambda _: None)
    loop.train(3)
    report = monitor.report()
    assert [finding.check for finding in report.findings] == ["accounting"] * (not hook_kept)
    assert report.history == ((1.0, 1 / 8, 3),)


def test_a_restored_monitor_lists_what_its_own_set_up_hides():
    loop = Loop(Setup(), 0)
    saved = audit(loop, 1)
    saved.detach()
    monitor = loop.attach(probe=None, **QUIET)
    monitor.load_state_dict(saved.state_dict())
    assert "probe" in untested(monitor)


@pytest.mark.parametrize("fault", [None, "module's max_grad_norm", "criterion"])
@pytest.mark.parametrize("wrap_model", [True, False])
def test_ghost_clipping_is_checked_with_no_probe(wrap_model, fault):
    torch.manual_seed(0)
    model = nn.Linear(600, 4)
    data = TensorDataset(torch.randn(128, 600), torch.randint(4, (128,)))
    hooks, optimizer, criterion, loader = PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), 0.01),
        criterion=nn.CrossEntropyLoss(),
        data_loader=DataLoader(data, 32),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        grad_sample_mode="ghost",
        wrap_model=wrap_model,
    )
    hooks.max_grad_norm *= 2 if fault == "module's max_grad_norm" else 1
    criterion = functional.cross_entropy if fault == "criterion" else criterion
    monitor = fdp.attach(optimizer, loader, **QUIET)
    for inputs, labels in loader:
        optimizer.zero_grad()
        criterion(model(inputs), labels).backward()
        optimizer.step()
    if fault:
        assert_named(monitor, "clipping", fault)
    else:
        assert not monitor.findings


def squeezed(outputs, inputs):
    return functional.binary_cross_entropy(
        outputs[:, :1].sigmoid().squeeze(), inputs[:, 0].sigmoid()
    )


def refuses_large_inputs(outputs, inputs):
    if inputs.abs().max() > 10:
        raise ValueError("out of range")
    return functional.mse_loss(outputs, inputs)


def aborts_on_large_targets(outputs, inputs):
    if inputs.max() > 1:
        pytest.fail("on CUDA this is a device-side assertion, which nothing can recover from")
    return functional.binary_cross_entropy(outputs.sigmoid(), inputs)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize(
    ("loss", "draw"),
    [
        (squeezed, torch.randn),
        (refuses_large_inputs, torch.randn),
        (aborts_on_large_targets, torch.rand),
    ],
)
def test_the_probe_copes_with_fussy_losses_and_eval_mode(loss, draw, copies):
    torch.manual_seed(0)
    model = GradSampleModule(nn.Linear(50, 50))
    loader = DPDataLoader(TensorDataset(draw(128, 50)), sample_rate=0.25)
    inner = torch.optim.SGD(model.parameters(), 0.01)
    optimizer = DPOptimizer(inner, noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=32)

    def backward(batch):
        inputs = batch[0].repeat(copies, 1)
        loss(model(inputs), inputs).backward()

    monitor = fdp.attach(optimizer, loader, probe=backward, **QUIET)
    for batch in loader:
        model.train()
        optimizer.zero_grad()
        backward(batch)
        model.eval()
        optimizer.step()
        assert not any(module.training for module in model.modules())
    assert [check for check, _ in first(monitor)] == ["sensitivity"] * (copies - 1)


class Sampler:
    """Batches of Poisson's sizes, which signal to the optimizer as BatchMemoryManager's do."""

    def __init__(self, optimizer, replacement):
        self.optimizer, self.replacement = optimizer, replacement

    def __len__(self):
        return 8

    def __iter__(self):
        for _ in range(8):
            chosen = (torch.rand(512) < 1 / 8).nonzero().flatten()
            self.optimizer.signal_skip_step(False)
            yield (torch.randint(512, chosen.shape) if self.replacement else chosen).tolist()


@pytest.mark.parametrize("replacement", [False, True])
def test_sampling_with_replacement_is_caught_though_the_sizes_are_right(replacement):
    loop = Loop(Setup(), 0)
    loop.loader = DataLoader(
        loop.loader.dataset, batch_sampler=Sampler(loop.optimizer, replacement)
    )
    monitor = audit(loop, 2)
    assert [check for check, _ in first(monitor)] == ["not_poisson"] * replacement
    assert not loop.optimizer._step_skip_queue


def test_large_batches_are_put_down_to_their_cause():
    loop = Loop(Setup(), 0)
    sampler = WeightedRandomSampler(torch.ones(512), 512, replacement=False)
    loop.loader = DataLoader(loop.loader.dataset, 128, sampler=sampler)
    assert_named(audit(loop, 2), "not_poisson", "fixed-size")
    loop = Loop(Setup(), 0)
    loop.loader.batch_sampler.sample_rate = 0.25
    assert_named(audit(loop, 2), "sampling_rate", "a rate of 0.25")
    loop = Loop(Setup(), 0)
    backward = loop.backward
    loop.backward = lambda batch: backward([torch.cat([part, part]) for part in batch])
    # Until the rows have been seen to vary, they may be padding.
    assert_named(audit(loop, 5, probe=None), "sensitivity", "augmented copies")


def test_canaries_work_with_deterministic_algorithms_and_another_default_device(device):
    total, seen = torch.zeros(600, 500, device=device).T, []
    torch.use_deterministic_algorithms(True)
    try:
        with torch.device("meta"):
            monitor = fdp.LoopMonitor(
                total, sample_rate=0.5, canaries=200, on_step=seen.append, passive=False
            )
            monitor.add_canaries(total, max_grad_norm=1)
            monitor.observe(total, noise_multiplier=0)
    finally:
        torch.use_deterministic_algorithms(False)
    took_part = seen[0].took_part
    assert torch.equal(total.cpu().flatten()[monitor.canaries.coordinates], took_part.float())
    assert total.sum() == int(took_part.sum()) > 0
