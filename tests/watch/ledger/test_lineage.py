"""Origins of made-up weights: what is sure is true, and what is true is at least possible."""

import itertools

import numpy as np
import pytest

from fdp_torch.watch.ledger.lineage import Lineage, Origin, Sighting, Stretch
from fdp_torch.watch.ledger.weights import Weights, checksum_of

LARGE = ((32, 8), (32,), (6, 32), (6,))
TINY = ((1, 7), (1,))


class Program:
    """Its models are lists of arrays. All trainings share a signal, and each has its own noise."""

    def __init__(self, shapes=LARGE, seed=0, move=0.02):
        self.shapes = shapes
        self.move = move
        self.random = np.random.default_rng(seed)
        self.clock = itertools.count()
        self.signal = self.draw(move / 2)
        self.stretches = []
        self.sightings = []
        self.initial = set()

    def draw(self, scale):
        return [self.random.normal(0, scale, shape).astype("float32") for shape in self.shapes]

    def fresh(self):
        model = self.draw(0.3)
        self.initial |= {checksum_of(Weights.of([tensor]).values) for tensor in model}
        return model

    def train(self, start, records=1, follows=None):
        end = [w + s + n for w, s, n in zip(start, self.signal, self.draw(self.move), strict=True)]
        began = next(self.clock)
        stretch = Stretch(
            id=(0, began),
            began=began,
            ended=next(self.clock),
            start=Weights.of(start),
            end=Weights.of(end),
            records=records,
            follows=follows,
        )
        self.stretches.append(stretch)
        return end

    def clients(self, start, sizes):
        ends = [self.train(start, size) for size in sizes]
        return ends, {stretch.id for stretch in self.stretches[-len(sizes) :]}

    def lineage(self):
        lineage = Lineage(self.initial)
        lineage.follow(self.stretches, self.stretches, self.sightings)
        return lineage

    def origin_of(self, model):
        self.train(model)
        return self.lineage().origins[self.stretches[-1].id]

    def outputs_with(self, model):
        self.sightings.append(Sighting(next(self.clock), Weights.of(model)))
        return self.lineage().outputs


def mix(models, shares):
    shares = np.float32(np.divide(shares, np.sum(shares)))
    return [sum(map(np.multiply, shares, tensors)) for tensors in zip(*models, strict=True)]


def each(change, *models):
    return [np.float32(change(*tensors)) for tensors in zip(*models, strict=True)]


@pytest.mark.parametrize("move", [1e-3, 0.02, 1.0])
@pytest.mark.parametrize("clients", [2, 10, 200])
def test_any_weighted_average_owes_to_its_members_alone(clients, move):
    program = Program(move=move)
    start = program.fresh()
    ends, members = program.clients(start, [1] * clients)
    program.train(start)
    average = mix(ends, program.random.uniform(1, 3, clients))
    assert program.origin_of(average) == Origin(frozenset(members))


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_mean_of_more_models_than_weights_is_found(is_weighted):
    for seed in range(10):
        program = Program(TINY, seed)
        program.train(program.fresh())
        sizes = program.random.integers(50, 100, 50)
        ends, members = program.clients(program.fresh(), sizes)
        average = mix(ends, sizes if is_weighted else np.ones(50))
        assert program.origin_of(average) == Origin(frozenset(members))


def test_an_average_that_cannot_be_taken_apart_may_owe_to_all():
    program = Program(TINY)
    ends, members = program.clients(program.fresh(), [1] * 50)
    average = mix(ends, program.random.uniform(1, 3, 50))
    assert program.outputs_with(average) == [Origin(maybe=frozenset(members))]
    assert program.origin_of(average) == Origin(maybe=frozenset(members))


@pytest.mark.parametrize("shapes", [LARGE, TINY])
def test_folds_and_trials_owe_nothing_to_each_other(shapes):
    for seed in range(20):
        program = Program(shapes, seed)
        start = program.fresh()
        for model in start, start, program.fresh(), program.fresh(), start:
            program.outputs_with(program.train(model))
        lineage = program.lineage()
        assert set(lineage.origins.values()) == {Origin()}
        assert not lineage.outputs
        assert not lineage.from_elsewhere


def test_weights_from_a_file_are_new_and_from_elsewhere():
    program = Program()
    program.clients(program.fresh(), [1] * 20)
    assert program.origin_of(program.draw(0.3)) == Origin()
    assert program.lineage().from_elsewhere == {program.stretches[-1].id}


@pytest.mark.parametrize(
    "change",
    [
        np.float16,
        lambda w: np.where(abs(w) < 0.2, 0, w),
        lambda w: w.clip(-0.1, 0.1),
        lambda w: w / 2,
    ],
    ids=["half", "pruned", "clamped", "scaled"],
)
def test_a_changed_copy_owes_to_its_training(change):
    program = Program()
    ends, _ = program.clients(program.fresh(), [1] * 3)
    assert program.origin_of(each(change, ends[1])).sure == {program.stretches[1].id}


@pytest.mark.parametrize(
    "server",
    [
        lambda start, *ends: start + 0.01 * np.sign(np.mean(ends, axis=0) - start),
        lambda start, *ends: np.median(ends, axis=0),
        lambda start, *ends: np.round(np.mean(ends, axis=0), 2),
    ],
    ids=["sign", "median", "quantised"],
)
def test_a_server_that_is_not_linear_still_joins_its_clients(server):
    program = Program()
    start = program.fresh()
    ends, members = program.clients(start, [1] * 5)
    assert program.origin_of(each(server, start, *ends)).sure == members


def test_a_checkpoint_from_within_a_training_is_unsettled_and_joins_nothing():
    for seed in range(20):
        program = Program(seed=seed)
        start = program.fresh()
        ends, _ = program.clients(start, [1] * 3)
        # A Brownian bridge at its middle.
        middle = each(lambda a, b, noise: (a + b) / 2 + noise, start, ends[2], program.draw(0.01))
        assert not program.outputs_with(middle)
        origin = program.origin_of(middle)
        assert not origin.sure
        assert program.stretches[2].id in origin.maybe


def test_layers_may_have_different_origins():
    program = Program()
    ends, _ = program.clients(program.fresh(), [1] * 4)
    model = [*mix(ends[:2], [1, 1])[:2], *ends[3][2:]]
    ids = [stretch.id for stretch in program.stretches]
    assert program.origin_of(model) == Origin(frozenset({ids[0], ids[1], ids[3]}))


def test_an_optimizer_whose_weights_were_replaced_may_carry_something_over():
    program = Program()
    program.train(program.fresh())
    first = program.stretches[0].id
    program.train(program.fresh(), follows=first)
    assert program.lineage().origins[program.stretches[1].id] == Origin(maybe=frozenset({first}))


def test_weights_that_are_not_numbers_do_no_harm():
    program = Program()
    start = program.fresh()
    program.train(each(lambda w: w * np.nan, start))
    ends, members = program.clients(start, [1] * 2)
    assert program.origin_of(mix(ends, [1, 1])).sure == members


def test_a_public_layer_owes_nothing_to_the_private_ones_beside_it():
    program = Program()
    end = program.train(program.fresh())
    public = [program.random.normal(size=(5, 5)).astype("float32")]
    program.outputs_with([*public, *end])
    program.shapes = ((5, 5),)
    program.signal = program.draw(0.01)
    assert program.origin_of(public) == Origin()
