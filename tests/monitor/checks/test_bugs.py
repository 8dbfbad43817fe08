"""Bugs in a user's own loop, other than those that fdp-train plants, and harmless look-alikes."""

import types

import pytest
import torch
from opacus.optimizers import DPOptimizer
from torch.utils.data import DataLoader

from tests.catalogue.opacus_setups import Loop, Setup


def noising(draw):
    """Replace the noising stage: ``draw(parameter, scale)`` is what it adds to the sum."""

    def plant(loop):
        def add_noise(self):
            for parameter in self.params:
                scale = self.noise_multiplier * self.max_grad_norm
                parameter.grad = parameter.summed_grad + draw(parameter, scale)

        loop.optimizer.add_noise = types.MethodType(add_noise, loop.optimizer)

    return plant


def clipping(total):
    """Replace the clipping stage: ``total(rows by tensor, C)`` gives the sums."""

    def plant(loop):
        def clip_and_accumulate(self):
            sums = total(self.grad_samples, self.max_grad_norm)
            for parameter, value in zip(self.params, sums, strict=True):
                parameter.summed_grad = value

        loop.optimizer.clip_and_accumulate = types.MethodType(clip_and_accumulate, loop.optimizer)

    return plant


def after_accounting(change):
    """Let ``change(parameter)`` give the gradient that is applied."""

    def plant(loop):
        account = loop.optimizer.step_hook

        def hook(optimizer):
            account(optimizer)
            for parameter in optimizer.params:
                parameter.grad = change(parameter)

        loop.optimizer.attach_step_hook(hook)

    return plant


def norms(samples):
    return torch.cat([sample.flatten(1) for sample in samples], dim=1).norm(dim=1) + 1e-9


def weighted(samples, factors):
    return [torch.tensordot(factors, sample, dims=1) for sample in samples]


def clip_the_sum(samples, limit):
    totals = [sample.sum(dim=0, keepdim=True) for sample in samples]
    return weighted(totals, (limit / norms(totals)).clamp(max=1))


def fresh(parameter, scale):
    return scale * torch.randn_like(parameter)


def reseed_every_epoch(loop):
    loop.optimizer.generator = generator = torch.Generator()
    add_noise, calls = loop.optimizer.add_noise, []

    def faulty():
        if len(calls) % 8 == 0:
            generator.manual_seed(5)
        calls.append(None)
        add_noise()

    loop.optimizer.add_noise = faulty


def cache_one_tensors_noise(loop):
    stale = torch.randn(40)
    noising(lambda p, s: s * stale if p.shape == (40,) else fresh(p, s))(loop)


def lose_noise_late(loop):
    def draw(parameter, scale):
        return fresh(parameter, scale * (0.9 if loop.engine.accountant.history[-1][2] > 30 else 1))

    loop.engine.accountant.step(noise_multiplier=1.0, sample_rate=1 / 8)
    noising(draw)(loop)


def account_with(rate_factor=1.0, every=1):
    def plant(loop):
        hook = loop.engine.accountant.get_optimizer_hook_fn(rate_factor / 8)
        calls = []

        def account(optimizer):
            calls.append(None)
            if len(calls) % every == 0:
                hook(optimizer)

        loop.optimizer.attach_step_hook(account)

    return plant


def fixed_batches(size):
    def plant(loop):
        loop.loader = DataLoader(loop.loader.dataset, batch_size=size, shuffle=True)
        account_with(8 / len(loop.loader))(loop)

    return plant


def train_head_apart(loop):
    group = loop.optimizer.param_groups[0]
    head = group["params"].pop()
    del head.summed_grad
    other = torch.optim.SGD([head], lr=0.1)

    def step_head(*_):
        other.step()
        head.grad_sample = None

    loop.optimizer.original_optimizer.register_step_post_hook(step_head)


def skip_dp_step(loop):
    loop.optimizer.step = loop.optimizer.original_optimizer.step


def divide_by_actual_size(loop):
    def scale_grad():
        for parameter in loop.optimizer.params:
            parameter.grad /= len(parameter.grad_sample)

    loop.optimizer.scale_grad = scale_grad


def average_before_step(loop):
    backward = loop.backward

    def faulty(batch):
        backward(batch)
        for parameter in loop.optimizer.params:
            parameter.grad_sample = parameter.grad_sample.mean(dim=0, keepdim=True)

    loop.backward = faulty


def account_by_hand(loop):
    step = loop.optimizer.step
    loop.optimizer.attach_step_hook(None)

    def step_then_account():
        step()
        loop.engine.accountant.step(noise_multiplier=1.0, sample_rate=1 / 8)

    loop.optimizer.step = step_then_account


def noise_in_place(loop):
    def add_noise():
        for parameter in loop.optimizer.params:
            parameter.grad = parameter.summed_grad.add_(fresh(parameter, 0.7))

    loop.optimizer.add_noise = add_noise


def keep_top_entries(parameter):
    size = parameter.grad.abs()
    return parameter.grad * (size >= size.quantile(0.99))


BUGS = {
    "noise at 97%": (noising(lambda p, s: fresh(p, 0.97 * s)), "noise_scale", "noise is 0.9"),
    "variance for deviation": (noising(lambda p, s: fresh(p, s**2)), "noise_scale", "noise is 0."),
    "noise lost late": (lose_noise_late, "noise_scale", "noise is 0."),
    "less noise on one tensor": (
        noising(lambda p, s: fresh(p, s / (2 if p.shape == (40, 64) else 1))),
        "noise_scale",
        "on 2.weight is 0.",
    ),
    "less noise on a tiny tensor": (
        noising(lambda p, s: fresh(p, s / (2 if p.shape == (4,) else 1))),
        "noise_scale",
        "on 4.bias",
    ),
    "no noise on biases": (noising(lambda p, s: fresh(p, s * (p.ndim > 1))), "no_noise", "0.bias"),
    "no noise at all": (noising(lambda p, s: 0), "no_noise", "any parameter"),
    "shifted noise": (noising(lambda p, s: fresh(p, s) + 0.1 * s), "noise_mean", "not centred"),
    "noise broadcast over rows": (
        noising(lambda p, s: 1.5 * s * torch.randn(p.shape[-1])),
        "shared_noise",
        "share their noise",
    ),
    "noise added to the unclipped gradient": (
        noising(lambda p, s: 100 * p.grad + fresh(p, s)),
        "noise_depends_on_data",
        "not noise alone",
    ),
    "reseeded every epoch": (reseed_every_epoch, "repeated_noise", "that of step 1"),
    "one tensor's noise cached": (cache_one_tensors_noise, "repeated_noise", "2.bias"),
    "clipping by value": (
        clipping(lambda gs, c: [g.clamp(-c, c).sum(dim=0) for g in gs]),
        "clipping",
        "times",
    ),
    "each tensor clipped to C": (
        clipping(lambda gs, c: [weighted([g], (c / norms([g])).clamp(max=1))[0] for g in gs]),
        "clipping",
        "2.45 times",
    ),
    "a tensor left out of the norm": (
        clipping(lambda gs, c: weighted(gs, (c / norms(gs[:-1])).clamp(max=1))),
        "clipping",
        "times",
    ),
    "only large gradients clipped": (
        clipping(lambda gs, c: weighted(gs, torch.where(norms(gs) > 2 * c, c / norms(gs), 1))),
        "clipping",
        "1.50 times",
    ),
    "the sum clipped": (clipping(clip_the_sum), "clipping_not_per_record", "one by one"),
    "the noiseless sum applied": (
        after_accounting(lambda p: p.summed_grad / 64),
        "applied_gradient",
        "0.00 of the noise",
    ),
    "half the noise applied": (
        after_accounting(lambda p: (p.grad + p.summed_grad / 64) / 2),
        "applied_gradient",
        "0.50 of the noise",
    ),
    "the raw gradient applied": (
        after_accounting(lambda p: p.grad_sample.mean(dim=0)),
        "applied_gradient",
        "unclipped",
    ),
    "a function of the noiseless sum applied": (
        after_accounting(lambda p: p.summed_grad.sign() / 100),
        "applied_gradient",
        "no trace",
    ),
    "the inner optimizer stepped": (skip_dp_step, "applied_gradient", "without the noising"),
    "divided by the actual size": (divide_by_actual_size, "applied_gradient", "actual size"),
    "a parameter trained apart": (train_head_apart, "no_noise", "4.bias is trained outside"),
    "every other step accounted": (account_with(every=2), "accounting", "updates"),
    "a rate accounted too low": (account_with(0.85), "sampling_rate", "times as large"),
    "fixed batches": (fixed_batches(64), "not_poisson", "too little"),
    "fixed batches and a short last one": (fixed_batches(100), "not_poisson", "vary too"),
    "tiny fixed batches": (fixed_batches(2), "not_poisson", "too little"),
}

HARMLESS = {
    "twice the noise": (noising(lambda p, s: fresh(p, 2 * s)), "times what the accountant"),
    "more noise on one tensor": (noising(lambda p, s: fresh(p, s * (1 + p.ndim))), "times what"),
    "noise added in place": (noise_in_place, None),
    "normalising in place of clipping": (clipping(lambda gs, c: weighted(gs, c / norms(gs))), None),
    "sign descent": (after_accounting(lambda p: p.grad.sign() / 100), "changed between"),
    "top entries only": (after_accounting(keep_top_entries), "changed between"),
    "each tensor normalised": (after_accounting(lambda p: p.grad / p.grad.norm()), "changed"),
    "rescaling": (after_accounting(lambda p: p.grad / 3), None),
    "a rate accounted too high": (account_with(1.5), None),
    "accounting by hand after the step": (account_by_hand, None),
}


def audited(plant, steps, *, seed=0, setup=Setup(), **options):  # noqa: B008
    loop = Loop(setup, seed)
    plant(loop)
    monitor = loop.attach(**{"seed": seed, "probe": None, "look_every": 1000} | options)
    while monitor.steps < steps and not monitor.violated:
        loop.train(1)
    return loop, monitor


@pytest.mark.parametrize("name", BUGS)
def test_a_bug_is_caught_with_its_cause(name):
    plant, check, words = BUGS[name]
    first = audited(plant, 50)[1].findings[0]
    assert (first.check, words in first.message) == (check, True), first


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_change_is_at_most_a_note(name):
    plant, words = HARMLESS[name]
    report = audited(plant, 40, significance=0.001)[1].report()
    assert not report.findings
    assert [words in note for note in report.notes] == ([True] if words else [])


def test_a_bug_planted_after_attach_is_caught():
    loop = Loop(Setup(), 0)
    monitor = loop.attach()
    BUGS["variance for deviation"][0](loop)
    loop.train(1)
    assert monitor.findings[0].check == "noise_scale"


def test_a_patch_to_the_class_after_attach_takes_effect(monkeypatch):
    loop = Loop(Setup(), 0)
    monitor = loop.attach()

    def add_no_noise(self):
        for parameter in self.params:
            parameter.grad = parameter.summed_grad.clone()

    monkeypatch.setattr(DPOptimizer, "add_noise", add_no_noise)
    loop.train(1)
    assert monitor.findings[0].check == "no_noise"


def test_the_one_step_audit_alone_finds_half_the_noise_in_two_steps():
    plant = noising(lambda p, s: fresh(p, s / 2))
    monitor = audited(plant, 2, direct_checks=False)[1]
    assert [finding.check for finding in monitor.findings] == ["one_step"]


def test_ghost_clipping_that_ignores_its_scheduler_is_caught():
    setup = Setup(mode="ghost", clip_decay=0.9)
    first = audited(lambda _: None, 5, setup=setup)[1].findings[0]
    assert (first.check, first.step) == ("clipping", 2)


def loosen_ghost_loss(loop):
    loop.model.get_norm_sample = types.MethodType(
        lambda self: type(self).get_norm_sample(self) / 1.5, loop.model
    )


@pytest.mark.parametrize(
    ("plant", "setup", "check"),
    [
        (loosen_ghost_loss, Setup(mode="ghost"), "clipping"),
        (average_before_step, Setup(), "clipping_not_per_record"),
    ],
)
def test_the_probe_sees_what_gradient_canaries_cannot(plant, setup, check):
    loop, blind = audited(plant, 1, setup=setup)
    assert not blind.violated
    assert any("probe" in entry for entry in blind.report().not_tested)
    blind.detach()
    monitor = loop.attach()
    loop.train(1)
    assert monitor.findings[0].check == check


def test_copies_averaged_inside_the_optimizer_raise_no_alarm():
    def plant(loop):
        backward = loop.backward
        loop.backward = lambda batch: backward([x.repeat_interleave(4, dim=0) for x in batch])

        def average_then_clip(samples, limit):
            means = [g.view(len(g) // 4, 4, *g.shape[1:]).mean(dim=1) for g in samples]
            return weighted(means, (limit / norms(means)).clamp(max=1))

        clipping(average_then_clip)(loop)

    loop, blind = audited(plant, 20, significance=0.001)
    assert not blind.violated
    assert any("Clipping norm" in entry for entry in blind.report().not_tested)
    blind.detach()
    monitor = loop.attach(significance=0.001)
    loop.train(20)
    assert {entry.status for entry in monitor.report().coverage} == {"passed"}
