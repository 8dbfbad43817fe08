import io

import dp_accounting
import numpy as np
import pytest
import torch
from dp_accounting.pld import privacy_loss_distribution as losses
from opacus import GradSampleModule, PrivacyEngine
from opacus.accountants import RDPAccountant

import fdp_torch as fdp
from fdp_torch.claims.promise import as_claim
from tests.catalogue.promises.margins import poisson_epsilon

SIGMA, RATE, STEPS = 1.0, 1 / 16, 32
EVENT = dp_accounting.SelfComposedDpEvent(
    dp_accounting.PoissonSampledDpEvent(RATE, dp_accounting.GaussianDpEvent(SIGMA)), STEPS
)


def opacus_accountant():
    accountant = RDPAccountant()
    accountant.history = [(SIGMA, RATE, STEPS)]
    return accountant


def pld_accountant(**options):
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3, **options)
    return accountant.compose(EVENT)


def loss_distribution():
    step = losses.from_gaussian_mechanism(
        SIGMA, sampling_prob=RATE, value_discretization_interval=1e-3
    )
    return step.self_compose(STEPS)


FORMS = {
    "pair": lambda: (poisson_epsilon(SIGMA), 1e-5),
    "rows": lambda: [(SIGMA, RATE, STEPS)],
    "one row": lambda: (SIGMA, RATE, STEPS),
    "Opacus's accountant": opacus_accountant,
    "its state_dict": lambda: opacus_accountant().state_dict(),
    "DpEvent": lambda: EVENT,
    "PLD": loss_distribution,
    "PLDAccountant": pld_accountant,
    "Promise": lambda: fdp.Promise(EVENT, neighbours="zero_out"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_promise_has_its_epsilon(form):
    epsilon = as_claim(FORMS[form](), 1e-5).epsilon_at(1e-5)
    assert epsilon == pytest.approx(poisson_epsilon(SIGMA), rel=0.005)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_taken_for_scores_and_can_be_written(form, tmp_path):
    scores = torch.randn(2, 600, generator=torch.Generator().manual_seed(0))
    claim = FORMS[form]()
    assert not fdp.audit(scores[0] + 0.2, scores[1], claim=claim).violated
    result = fdp.audit(scores[0] + 6, scores[1], claim=claim)
    assert result.violated
    if form == "PLD":
        fdp.write_report(result, tmp_path)
        assert '"privacy_loss"' in (tmp_path / "report.json").read_text()


def test_a_loss_distribution_gives_the_curve_of_its_mechanism():
    claim = as_claim(losses.from_gaussian_mechanism(1 / 1.5), 1e-5)
    alpha = np.geomspace(1e-4, 0.99, 30)
    assert claim(alpha) == pytest.approx(fdp.GaussianDP(1.5)(alpha), abs=1e-3)
    assert np.all(claim(alpha) <= fdp.GaussianDP(1.5)(alpha) + 1e-9)


def test_an_accountant_of_unknown_kind_is_held_to_what_it_states():
    class Unamplified:
        history = ((SIGMA, RATE, STEPS),)

        def get_epsilon(self, delta):
            return 6.5

    claim = as_claim(Unamplified(), 1e-6)
    assert claim.to_dict() == fdp.ApproxDP(6.5, 1e-6).to_dict()


def test_an_accountant_brings_its_own_neighbours():
    replacing = pld_accountant(neighboring_relation=dp_accounting.NeighboringRelation.REPLACE_ONE)
    assert fdp.Promise(replacing).neighbours == "replace"
    epsilon = as_claim(fdp.Promise(EVENT, neighbours="replace"), 1e-5).epsilon_at(1e-5)
    assert epsilon == pytest.approx(replacing.get_epsilon(1e-5), rel=0.01)


def test_the_ids_of_owners_are_not_kept():
    promise = fdp.Promise((1, 1e-5), owners=["ann@example.org", "bo", "ann@example.org"])
    assert promise.owners.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("claim", "options", "words"),
    [
        ((1e-5, 3), {}, "in that order"),
        ("3", {}, "claim must be"),
        ((1, 1e-5), {"neighbours": "swap"}, "neighbours must be one of"),
        ((1, 1e-5), {"owners": [1, None]}, "lacks an id"),
        ((1, 1e-5), {"owners": []}, "one user's id for each record"),
    ],
)
def test_a_bad_promise_is_named(claim, options, words):
    with pytest.raises(fdp.InputError, match=words):
        fdp.Promise(claim, **options)


def test_owners_must_match_the_data_set():
    promise = fdp.Promise((1, 1e-5), owners=[0, 0, 1])
    with pytest.raises(fdp.InputError, match="3 ids, but the data set 10 records"):
        fdp.LoopMonitor(np.zeros(500), sample_rate=0.1, records=10, claim=promise)


@pytest.mark.parametrize("mechanism", ["rdp", "prv", "gdp"])
def test_a_loaded_checkpoint_of_opacus_is_a_claim(mechanism):
    engine = PrivacyEngine(accountant=mechanism)
    for _ in range(STEPS):
        engine.accountant.step(noise_multiplier=SIGMA, sample_rate=RATE)
    file = io.BytesIO()
    engine.save_checkpoint(path=file, module=GradSampleModule(torch.nn.Linear(2, 2)))
    file.seek(0)
    assert as_claim(torch.load(file), 1e-5).history == ((SIGMA, RATE, STEPS),)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ({"epsilon": 3, "delta": 1e-5}, "as the pair"),
        (torch.nn.Linear(2, 2).state_dict(), "accountant's state_dict"),
        ({"privacy_accountant_state_dict": None}, "accountant's state_dict"),
        ({"history": [(SIGMA, RATE, STEPS)], "mechanism": "laplace"}, "none of Opacus's own"),
        (RDPAccountant().state_dict(), "no step"),
        ({"history": 3, "mechanism": "rdp"}, "history"),
    ],
)
def test_another_dict_is_refused(saved, message):
    with pytest.raises(fdp.InputError, match=message):
        fdp.Promise(saved)
