import copy
import multiprocessing

import pytest
import torch
from torch.nn import functional

from fdp_torch.training.augment import augment
from tests.stand_in import TensorFloat32, Traffic, card, memory, plugged_in

MISTAKES = {
    "sum": lambda x: x + torch.ones(3),
    "concatenation": lambda x: torch.cat([x, torch.ones(3)]),
    "written number": lambda x: torch.tensor(1.0).add_(x[0]),
    "index into the CPU": lambda x: torch.ones(3)[x.long()],
    "CPU generator": lambda x: x.normal_(generator=torch.Generator()),
    "device generator": lambda x: torch.randn(3, generator=torch.Generator(x.device)),
    "numpy": lambda x: x.numpy(),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_it_refuses_what_cuda_refuses(mistake, accelerator):
    MISTAKES[mistake](torch.ones(3))
    with pytest.raises((RuntimeError, TypeError), match="device"):
        MISTAKES[mistake](torch.ones(3, device=accelerator))


def test_it_allows_what_cuda_allows(accelerator):
    values = torch.arange(4.0, device=accelerator) * torch.tensor(2.0)
    values[torch.tensor([0])] = 7
    values[2:].copy_(torch.ones(2))
    assert values.unsqueeze_(0).shape == (1, 4)
    assert values.tolist() == [[7, 2, 1, 1]]
    assert values.device == values.new_tensor([1]).device == accelerator


def test_training_gives_the_cpus_weights(accelerator):
    def trained(model, inputs):
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        model.bias.data = torch.ones_like(model.bias)
        model(inputs).square().sum().backward()
        optimizer.step()
        return model(inputs).cpu()

    model, inputs = torch.nn.Linear(3, 2), torch.randn(5, 3)
    moved = copy.deepcopy(copy.deepcopy(model).to(accelerator))
    torch.testing.assert_close(trained(moved, inputs.to(accelerator)), trained(model, inputs))


def test_its_random_numbers_are_its_own(accelerator):
    torch.manual_seed(0)
    before, first = torch.get_rng_state(), torch.randn(3, device=accelerator).tolist()
    assert torch.equal(torch.get_rng_state(), before)
    assert first != torch.randn(3).tolist()
    generator = torch.Generator(accelerator).manual_seed(0)
    assert torch.randn(3, device=accelerator, generator=generator).tolist() == first


def test_one_kind_has_no_float64(device_without_float64):
    values = torch.ones(3, device=device_without_float64, requires_grad=True)
    values.square().sum().backward()
    assert values.grad.cpu().double().tolist() == [2, 2, 2]
    for mistake in (values.double, lambda: torch.ones(3).double().to(values.device)):
        with pytest.raises(TypeError, match="float64"):
            mistake()


def test_traffic_is_counted(accelerator):
    with Traffic() as traffic:
        values = (torch.ones(4) + 1).to(accelerator)
        positive = values.view(2, 2) > 0
        values.sum().item(), values.tolist(), values[positive.flatten()], positive.nonzero()
    assert [each.total() for each in (traffic.reads, traffic.uploads, traffic.calls)] == [4, 1, 3]


def test_an_upload_is_a_wait_unless_it_is_told_not_to_block(accelerator):
    with Traffic() as traffic:
        values = torch.ones(4).to(accelerator, non_blocking=True)
        values.copy_(torch.zeros(4), non_blocking=True)
        assert not traffic.waits
        values.copy_(torch.zeros(4)), torch.ones(4).to(accelerator), values[torch.tensor([1])]
        values.cpu()
    assert (traffic.uploads.total(), traffic.waits.total()) == (5, 4)


def test_traffic_names_the_source_line(accelerator):
    images, generator = torch.ones(1, 1, 4, 4, device=accelerator), torch.Generator(accelerator)
    with Traffic() as traffic:
        augment(images, copies=2, padding=1, flip=True, generator=generator)
    assert {place.split(":")[0] for place in traffic.calls} == {"training/augment.py"}


def test_tf32_rounds_where_the_switches_allow_it(request):
    values, one = torch.tensor([[1 + 2**-10], [1 + 2**-12]]), torch.ones(1, 1)
    rounded = [1 + 2**-10, 1]
    with TensorFloat32():
        assert functional.conv1d(values[:, None], one[None]).flatten().tolist() == rounded
        assert torch.equal(values @ one, values)
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
        torch.set_float32_matmul_precision("high")
        assert (values @ one).flatten().tolist() == rounded


@pytest.fixture
def simulated():
    if torch.cuda.is_available():
        pytest.skip("the stand-in cannot share a process with CUDA")
    with plugged_in() as device:
        yield device


ASSERTIONS = {
    "embedding": lambda table, index: functional.embedding(index, table),
    "offsets": lambda table, index: functional.embedding_bag(index * 0, table, index - index[0]),
    "indexing": lambda table, index: table[index],
    "gather": lambda table, index: table.gather(0, index[None]),
    "label": lambda table, index: functional.cross_entropy(table[:2], index),
    "one-hot": lambda table, index: functional.one_hot(index, 3),
    "probability": lambda table, index: functional.binary_cross_entropy(table * 9, table),
}


@pytest.mark.parametrize("mistake", ASSERTIONS)
def test_a_value_out_of_range_ends_all_work(mistake, simulated):
    table = torch.ones(3, 3, device=simulated)
    with pytest.raises(RuntimeError, match="device-side assert"):
        ASSERTIONS[mistake](table, torch.tensor([1, 7], device=simulated))
    for work in table.sum, table.cpu, lambda: torch.ones(1, device=simulated):
        with pytest.raises(RuntimeError, match="device-side assert"):
            work()
    assert torch.ones(2).sum() == 2


def test_a_mistake_that_the_host_sees_ends_nothing(simulated):
    table = torch.ones(3, 3, device=simulated)
    for mistake in lambda: table[7], lambda: table.sum(dim=4), lambda: table @ table[:2]:
        with pytest.raises((IndexError, RuntimeError)):
            mistake()
    assert table.sum().item() == 9
    assert card.failed_assertion is None


def test_memory_ends_at_the_limit(simulated):
    with memory(limit=10_000) as used:
        first = torch.ones(1_000, device=simulated)
        second = first.add_(1).view(10, 100) * 2
        with pytest.raises(torch.OutOfMemoryError):
            first * 3
        del second
        assert (first * 3).cpu().sum() == 6_000
    assert (used.peak, used.held, used.refusals) == (8_000, 4_000, 1)


def test_memory_may_end_in_the_backward_pass(simulated):
    weights = torch.ones(1_000, device=simulated, requires_grad=True)
    with memory(limit=3_000):
        loss = weights[:10].sum()
        with pytest.raises(torch.OutOfMemoryError):
            loss.backward()


SUMS = {
    "index_add": lambda total, index, terms: total.index_add(0, index, terms),
    "scatter_add": lambda total, index, terms: total.scatter_add(0, index, terms),
}


@pytest.mark.parametrize("name", SUMS)
def test_atomic_sums_vary_unless_deterministic_kernels_are_asked_for(name, simulated, request):
    torch.manual_seed(0)
    given = torch.zeros(8), torch.randint(8, (4_000,)), torch.randn(4_000)

    def total():
        torch.manual_seed(0)
        return SUMS[name](*(each.to(simulated) for each in given)).cpu()

    assert not torch.equal(total(), total())
    torch.testing.assert_close(total(), SUMS[name](*given), atol=1e-3, rtol=0)
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    torch.use_deterministic_algorithms(True)
    assert torch.equal(total(), total())


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_can_use_it_only_if_it_had_not_begun(simulated):
    def status_of_a_child():
        child = multiprocessing.get_context("fork").Process(
            target=lambda: torch.ones(1, device=simulated)
        )
        child.start()
        child.join()
        return child.exitcode

    assert status_of_a_child() == 0
    assert not torch.get_device_module(simulated).is_initialized()
    torch.get_device_module(simulated).get_rng_state()
    assert torch.get_device_module(simulated).is_initialized()
    assert status_of_a_child() == 1
