"""Whole programs under the real run's task, in this process and with no further runs."""

import contextlib
import copy
import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent
from dp_accounting.pld import PLDAccountant
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import Subset

from fdp_torch.accounting.ledger import ledger_epsilon
from fdp_torch.instrument.patches import Patches
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.watch.audits import share_of
from fdp_torch.watch.further_runs import Further
from fdp_torch.watch.real_run import RealRun
from fdp_torch.watch.tasks import Host
from fdp_torch.watch.verdict import combined
from tests.catalogue.watch import composing
from tests.catalogue.watch.composing import (
    DELTA,
    SCRIPTS,
    average,
    federate,
    local_round,
    network,
    private,
    table,
    train,
)
from tests.watch.commands import ending, start

QUICK = (
    "overlapping_clients",
    "folds_from_the_same_weights",
    "optimizers_that_last_over_the_rounds",
)
IN_A_POOL = "overlapping_clients_in_a_pool"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def audit(program, epsilon=None, steps=None):
    # An earlier program's models would be taken for outputs of this one, since all have one seed.
    gc.collect()
    torch.manual_seed(0)
    task = RealRun(claim=epsilon and (epsilon, DELTA), steps=steps)
    kept = None
    with Patches() as patches, contextlib.suppress(SystemExit):
        session = task.start(Host(patches=patches, stop=sys.exit))
        kept = program()
    watched = session.result(kept)
    return combined([watched], Further.not_made(Gap.not_offered("off")), 0.05, 0)


def checks(report):
    return [finding.check for finding in report.findings]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in SCRIPTS
        if name != IN_A_POOL
    ],
)
def test_the_epsilon_is_the_one_worked_out_from_the_script_on_both_sides(name):
    script = SCRIPTS[name]
    report = audit(script.run)
    assert report.verdict == "no_violation"
    assert report.epsilon_as_run == pytest.approx(script.epsilon, rel=0.02)
    least = ledger_epsilon(report.evidence.releases, DELTA, "add_remove").lower
    assert least == pytest.approx(script.epsilon, rel=0.02)


@pytest.mark.slow
def test_the_catalogue_has_the_outside_accountants_epsilons():
    for rows, epsilon in {(tuple(each.rows), each.epsilon) for each in SCRIPTS.values()}:
        accountant = PLDAccountant(value_discretization_interval=1e-2)
        for sigma, rate, steps in rows:
            accountant.compose(PoissonSampledDpEvent(rate, GaussianDpEvent(sigma)), steps)
        assert accountant.get_epsilon(DELTA) == pytest.approx(epsilon, rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "status"), [(1.0, 0), (0.95, 3)])
def test_clients_in_a_pool_that_is_killed_are_held_to_the_promise(share, status, tmp_path):
    promise = "--epsilon", str(share * SCRIPTS[IN_A_POOL].epsilon), "--delta", str(DELTA)
    process = start(tmp_path, "--no-further-runs", *promise, composing.__file__, IN_A_POOL)
    found, report = ending(process, tmp_path)
    assert (found, report["ledger"]["releases"]) == (status, 6)


@pytest.mark.slow
def test_a_pool_ends_at_the_steps_that_were_asked_for(tmp_path):
    process = start(tmp_path, "--no-further-runs", "--steps", "3", composing.__file__, IN_A_POOL)
    status, report = ending(process, tmp_path)
    assert status == 0
    assert report["run"]["steps"] < 36


def test_a_plain_training_with_checkpoints_is_one_release():
    def program():
        parts = private(network(), table(200))
        for _ in range(3):
            train(*parts)
            torch.save(parts[0].state_dict(), "model.pt")

    (release,) = audit(program).evidence.releases
    assert release.measured.run.steps == 12


def test_an_average_that_is_only_left_in_a_model_adds_up():
    def program():
        data = table(200)
        server = network()
        mean = average([local_round(server, data) for _ in range(3)])
        for name, parameter in server.named_parameters():
            parameter.data = mean[name]
        return server

    assert checks(audit(program, SCRIPTS["folds_from_the_same_weights"].epsilon)) == ["promise"]


def test_an_average_that_is_only_returned_adds_up():
    def program():
        data = table(200)
        start = network()
        return average([local_round(start, data) for _ in range(2)])

    report = audit(program, SCRIPTS["folds_from_the_same_weights"].epsilon)
    assert checks(report) == ["promise"]
    assert any("Only the first training had canaries" in note for note in report.notes)


def test_unsettled_lineage_neither_accuses_nor_passes():
    def program():
        data = table(200)
        model = network()
        wrapped, optimizer, loader = private(model, data)
        train(wrapped, optimizer, loader)
        midway = [parameter.detach().clone() for parameter in model.parameters()]
        train(wrapped, optimizer, loader)
        second = network()
        nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(midway), second.parameters())
        local_round(second, data)

    report = audit(program, 3.0)
    assert [gap.code for gap in report.gaps] == [Code.UNSETTLED]
    assert not report.violated


def test_a_late_client_with_one_step_is_checked_and_no_model_is_kept():
    models = []

    def program():
        server = network()
        for client in range(12):
            model, optimizer, loader = private(copy.deepcopy(server), table(80))
            if client == 11:
                optimizer.add_noise = lambda own=optimizer: [
                    setattr(each, "grad", each.summed_grad.clone()) for each in own.params
                ]
            train(model, optimizer, [next(iter(loader))])
            models.append(weakref.ref(optimizer.params[0]))
        # The first pass frees the optimizers, and with them what keeps their models.
        gc.collect()
        gc.collect()
        assert sum(model() is not None for model in models) <= 2

    (finding,) = audit(program).findings
    assert (finding.check, finding.release, finding.step) == ("no_noise", 11, 1)


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [False, True])
def test_one_seed_repeats_the_noise_only_where_the_records_are_the_same(is_shared):
    def program():
        shards = [table(200)] * 2 if is_shared else [table(200), table(200)]
        server = network()
        states = []
        for shard in shards:
            torch.manual_seed(1)
            states.append(local_round(server, shard, sigma=1.5 + len(states)))
        server.load_state_dict(average(states))

    assert checks(audit(program)) == ["repeated_noise"] * is_shared


@pytest.mark.slow
@pytest.mark.parametrize("has_optimizer_state", [False, True])
def test_a_resume_without_an_accountant_is_unknown_but_a_pretrained_model_is_not(
    has_optimizer_state,
):
    earlier = network()
    adam = torch.optim.Adam(earlier.parameters())
    train(earlier, adam, [table(20).tensors])

    def program():
        model = network()
        model.load_state_dict(earlier.state_dict())
        optimizer = torch.optim.Adam(model.parameters())
        if has_optimizer_state:
            optimizer.load_state_dict(adam.state_dict())
        loader = torch.utils.data.DataLoader(table(200), batch_size=50)
        parts = PrivacyEngine(accountant="rdp").make_private(
            module=model,
            optimizer=optimizer,
            data_loader=loader,
            noise_multiplier=1.5,
            max_grad_norm=1.0,
        )
        train(*parts)

    report = audit(program)
    assert [gap.code for gap in report.gaps] == [Code.STEPS_NOT_SEEN] * has_optimizer_state
    assert has_optimizer_state or report.unseen[0].kind == "earlier_steps"


@pytest.mark.slow
def test_one_optimizer_that_serves_each_client_in_turn():
    def program():
        model, optimizer, _ = private(network(), table(200))
        loaders = [private(network(), table(200))[2] for _ in range(3)]
        for _ in range(3):
            start = copy.deepcopy(model.state_dict())
            states = []
            for loader in loaders:
                model.load_state_dict(start)
                train(model, optimizer, loader)
                states.append(copy.deepcopy(model.state_dict()))
            model.load_state_dict(average(states))

    expected = SCRIPTS["disjoint_clients"].epsilon
    report = audit(program, expected)
    assert report.verdict == "no_violation"
    assert report.epsilon_as_run == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("room", "verdict"), [(1.0, "inconclusive"), (2.0, "no_violation")])
def test_the_worst_case_of_adaptive_counts_is_held_to_the_promise_for_all_rounds(room, verdict):
    def program():
        federate(
            [table(200), table(200)],
            rounds=3,
            clipping="adaptive",
            target_unclipped_quantile=0.5,
            clipbound_learning_rate=0.2,
            min_clipbound=0.1,
            max_clipbound=10.0,
            unclipped_num_std=2.0,
        )

    assert audit(program, room * SCRIPTS["disjoint_clients"].epsilon).verdict == verdict


def test_a_run_that_is_stopped_between_two_clients_passes():
    report = audit(SCRIPTS["disjoint_clients"].run, steps=8)
    assert (report.verdict, report.steps) == ("no_violation", 8)


def test_saved_records_are_not_sampled():
    with Patches() as patches:
        session = RealRun().start(Host(patches=patches, stop=sys.exit))
        weights = network().state_dict()
        torch.save({"records": torch.randn(100, 10), **weights}, "all.pt")
    (sighting,) = session.result().sightings
    assert sighting.weights.shapes == tuple(tensor.shape for tensor in weights.values())


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [False, True])
def test_optimizers_that_take_turns_with_one_batch_of_each_pass(is_shared):
    def program():
        shared = PrivacyEngine(accountant="rdp") if is_shared else None
        clients = [private(network(), table(200), engine=shared) for _ in range(2)]
        for _ in range(12):
            for model, optimizer, loader in clients:
                train(model, optimizer, [next(iter(loader))])

    report = audit(program)
    assert (report.verdict, len(report.evidence.releases)) == ("no_violation", 2)
    assert report.epsilon_as_run == pytest.approx(SCRIPTS["disjoint_clients"].epsilon, rel=0.02)


@pytest.mark.slow
def test_clients_in_threads_add_up_and_keep_their_own_noise():
    def program():
        shards = [table(200) for _ in range(3)]
        server = network()
        with ThreadPoolExecutor(3) as pool:
            for _ in range(3):
                states = pool.map(lambda shard: local_round(server, shard), shards)
                server.load_state_dict(average(list(states)))

    report = audit(program)
    assert report.verdict == "no_violation"
    assert report.epsilon_as_run == pytest.approx(SCRIPTS["disjoint_clients"].epsilon, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("has_folds", [False, True])
def test_moving_averages_of_trials_with_one_seed_join_nothing(has_folds):
    def program():
        data = table(240)
        for trial, sigma in enumerate([1.5, 1.6, 1.7, 3]):
            torch.manual_seed(1)
            model = network()
            smoothed = copy.deepcopy(model)
            rows = [row for row in range(240) if row % 6 != trial * has_folds]
            wrapped, optimizer, loader = private(model, Subset(data, rows), sigma=sigma)
            for _ in range(3):
                for batch in loader:
                    train(wrapped, optimizer, [batch])
                    for mean, now in zip(smoothed.parameters(), model.parameters(), strict=True):
                        mean.data.lerp_(now.data, 0.2)
                smoothed.eval()

    assert audit(program, SCRIPTS["disjoint_clients"].epsilon).verdict == "no_violation"


@pytest.mark.slow
def test_trials_with_one_seed_add_up_if_they_are_averaged():
    def program():
        data = table(200)
        states = []
        for sigma in 1.5, 1.6, 1.7:
            torch.manual_seed(1)
            states.append(local_round(network(), data, sigma=sigma))
        torch.save(average(states), "soup.pt")

    assert [len(each.ends_in) for each in audit(program).evidence.releases] == [1, 1, 1]


def test_the_weights_are_as_they_are_alone():
    def program():
        data = table(200)
        shards = [composing.Augmented(data, range(at, at + 100)) for at in (0, 100)]
        results.append(nn.utils.parameters_to_vector(federate(shards, rounds=2).parameters()))

    results = []
    torch.manual_seed(0)
    program()
    audit(program)
    assert torch.equal(*results)


def test_the_shares_of_any_number_of_trainings_keep_the_level():
    assert 0.9999 < sum(map(share_of, range(10_000))) < 1
