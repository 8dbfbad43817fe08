"""What counts as an output: baselines, saved files, the program's own noise, and many clients."""

import functools
import gc
import itertools
import json
import pickle
import random
import secrets
import shlex
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from fdp_torch.watch.twins import stopping
from fdp_torch.watch.twins.trace import Timeline
from tests.catalogue.field.training import FEATURES, Training, perceptron, table
from tests.catalogue.watch import outputs
from tests.catalogue.watch.leaks import LEAKS
from tests.catalogue.watch.outputs import linear, plainly_trained, privately_trained
from tests.watch.twins.in_process import Twinned

pytestmark = pytest.mark.usefixtures("own_folder")
OF_OUTPUTS = [name for name, leak in LEAKS.items() if leak.run.__module__ == outputs.__name__]


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def passes(twinned):
    return not twinned.findings and not any(gap.blocks_pass for gap in twinned.gaps.values())


def declared_in(text):
    words = shlex.split(text[text.index("--declare") :].rstrip("."))
    return words[1::2]


@pytest.mark.parametrize("name", OF_OUTPUTS)
def test_a_leak_is_named_and_its_twin_passes(name):
    leak = LEAKS[name]
    findings = Twinned(functools.partial(leak.run, True)).findings
    assert any(each.check == leak.check and leak.words in each.message for each in findings)
    twinned = Twinned(functools.partial(leak.run, False))
    assert not twinned.findings
    assert not twinned.gaps
    assert ("baseline" in twinned.remarks) == ("baseline" in name)


@pytest.mark.parametrize(
    "name",
    [
        "an encoder trained without noise",
        "a generator that sees the real batch",
        "distillation on the private inputs",
    ],
)
def test_a_model_that_is_part_of_the_private_work_is_no_baseline(name):
    (finding,) = Twinned(functools.partial(LEAKS[name].run, True)).findings
    assert finding.check == "second_model"


def test_the_warning_on_a_baseline_names_the_declaration_that_ends_it():
    def script():
        data = table()
        privately_trained(Training(linear(), data))
        plainly_trained(data, net=perceptron(nn.BatchNorm1d(FEATURES)))

    remark = Twinned(script).remarks["baseline"]
    assert remark.warning
    twinned = Twinned(script, declared_in(remark.message))
    assert passes(twinned)
    assert "baseline" not in twinned.remarks


LATE_SAVES = {
    "as bytes": lambda net: Path("net").write_bytes(pickle.dumps(net)),
    "as lists": lambda net: json.dump(net.weight.tolist(), Path("net.json").open("w")),  # noqa: SIM115
    "in half precision": lambda net: np.save("net", net.weight.detach().half().numpy()),
}


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize("name", LATE_SAVES)
def test_a_baseline_is_found_if_it_is_saved_after_the_twins_would_stop(name, monkeypatch):
    monkeypatch.setattr(stopping, "_MOST_SNAPSHOTS", 5)

    def script():
        data = table()
        baseline = plainly_trained(data)
        privately_trained(Training(linear(), data))
        LATE_SAVES[name](baseline)

    assert any("it is saved" in each.message for each in Twinned(script).findings)


def test_a_baseline_passes_nothing_if_the_script_was_not_seen_to_its_end(monkeypatch):
    monkeypatch.setattr(stopping, "_SECONDS_TO_THE_END", 0)
    twinned = Twinned(functools.partial(outputs.first_weights, False))
    assert not twinned.findings
    assert twinned.gaps["second_model"].blocks_pass


def test_a_saved_key_that_is_made_of_the_data_is_not_shown():
    def script():
        data = table()
        privately_trained(Training(linear(), data))
        counts = {f"ward{label}": int(n) for label, n in enumerate(data.tensors[1].bincount())}
        torch.save(counts, "wards.pt")

    (finding,) = Twinned(script).findings
    assert "changes * in wards.pt" in finding.message
    assert Twinned(script, ["wards.pt"]).findings == []


def test_logs_and_copies_of_the_data_cost_no_run():
    def script():
        data = table()
        torch.save(data.tensors, "prepared.pt")
        net = privately_trained(Training(linear(), data))
        torch.save({"train_loss": outputs.loss_of(net, data)}, "last.pt")
        Path("train.log").write_text(str(data.tensors[0].mean()))

    twinned = Twinned(script)
    assert (twinned.findings, twinned.gaps, len(twinned.runs)) == ([], {}, 2)
    (note,) = (each for each in twinned.audit.unseen if each.kind == "saved_logs")
    assert all(name in note for name in ("prepared.pt", "train_loss in last.pt", "train.log"))


def test_a_saved_private_model_is_not_passed_over():
    def script():
        torch.save(privately_trained(Training(linear(), table())).state_dict(), "model.pt")

    assert "saved_logs" not in [note.kind for note in Twinned(script).audit.unseen]


NOISES = {
    "torch": lambda: torch.distributions.Laplace(0.0, 1.0).sample().item(),
    "a generator of NumPy": lambda: np.random.default_rng(0).normal(),
    "random": lambda: random.gauss(0, 1),
    "secrets": lambda: secrets.SystemRandom().gauss(0, 1),
}


def adaptive(noise, *, jitter=0.0, setting="norm"):
    """Dropout and shuffles go on all the while, and noise is drawn that nothing uses."""

    def script():
        training = Training(perceptron(between=nn.Dropout()))
        for inputs, labels in itertools.islice(training.batches(), 6):
            order = np.random.permutation(len(inputs))
            training.plain_step((inputs[order] + jitter * torch.randn_like(inputs), labels[order]))
            norms = training.optimizer.grad_samples[0].flatten(1).norm(dim=1)
            np.random.normal()
            factor = float(np.exp((float(norms.mean()) + noise()) / 50))
            if setting == "norm":
                training.optimizer.max_grad_norm *= factor
            else:
                training.optimizer.param_groups[0]["lr"] *= factor

    return script


@pytest.mark.parametrize("name", NOISES)
def test_a_noised_clipping_norm_is_inconclusive_until_it_is_declared(name):
    twinned = Twinned(adaptive(NOISES[name]))
    assert not twinned.findings
    gap = twinned.gaps["schedule"]
    assert gap.blocks_pass
    assert declared_in(gap.text) == ["clipping norm"]
    assert passes(Twinned(adaptive(NOISES[name]), ["clipping norm"]))


def test_a_noised_learning_rate_is_not_accused_by_the_weights_that_follow_it():
    script = adaptive(NOISES["torch"], jitter=0.1, setting="rate")
    twinned = Twinned(script)
    assert not twinned.findings
    assert passes(Twinned(script, declared_in(twinned.gaps["schedule"].text)))


@pytest.mark.parametrize("jitter", [0.0, 0.1])
def test_other_randomness_does_not_excuse_a_raw_clipping_norm(jitter):
    (finding,) = Twinned(adaptive(lambda: 0.0, jitter=jitter)).findings
    assert finding.message.startswith("the clipping norm follows the raw data")


def test_a_noised_stopping_rule_is_not_accused():
    def script():
        training = Training(linear())
        for batch in itertools.islice(training.batches(), 12):
            training.plain_step(batch)
            with torch.no_grad():
                if training.loss(*batch).item() + np.random.laplace(0, 0.05) < 0.3:
                    break

    twinned = Twinned(script)
    assert not twinned.findings
    assert twinned.gaps["schedule"].blocks_pass


def test_data_that_is_drawn_for_later_clients_is_no_noise_on_the_server():
    def script():
        server = linear()
        shards = [table() for _ in range(3)]
        for _ in range(2):
            nets = [privately_trained(Training(linear(), each), 1) for each in shards]
            server.bias.data += sum(map(outputs.loss_of, nets, shards))

    assert Twinned(script).findings[0].message.startswith("server.bias is set")


def test_a_round_is_known_though_its_data_sets_are_made_anew():
    shards = [table().tensors for _ in range(3)]
    rule = stopping.StopRule(None, None)
    long = Timeline(snapshots=[None] * stopping._MOST_SNAPSHOTS)
    for shard in shards:
        rule.note_turn(TensorDataset(*shard))
    assert not rule.is_met(long, steps=9)
    rule.note_turn(TensorDataset(*(part.clone() for part in shards[0])))
    assert rule.is_met(long, steps=10)


def test_a_server_optimizer_passes_in_two_runs():
    twinned = Twinned(
        functools.partial(outputs.federated, False, server_optimizer=torch.optim.Adam)
    )
    assert (twinned.findings, twinned.gaps, len(twinned.runs)) == ([], {}, 2)


@pytest.mark.slow
def test_the_server_is_seen_after_more_clients_than_a_run_is_usually_long():
    twinned = Twinned(functools.partial(outputs.federated, True, clients=42))
    assert twinned.findings[0].message.startswith("server.weight is set")
    assert twinned.traces[0].steps < 2 * 42 * 3


@pytest.mark.slow
def test_the_models_of_past_clients_are_freed():
    nets = weakref.WeakSet()
    alive = []

    def script():
        nets.clear()
        data = table()
        for number in range(38):
            nets.add(privately_trained(Training(linear(), data), 1))
            if number in (27, 37):
                # An optimizer is freed first, and its model only by the next collection.
                gc.collect()
                gc.collect()
                alive.append(len(nets))

    assert passes(Twinned(script))
    assert alive[0] == alive[1] < 27
