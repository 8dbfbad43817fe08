"""Other libraries' mechanisms: ``python -m scripts.promises.libraries jax-privacy opake flwr``.

Install each by that name, and ``pfl`` in an environment of its own. Each trains with its own noise
and with 80% of it, against the same promise.
"""

import argparse
import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import fdp_torch as fdp

STEPS, PERIOD, MU, DELTA = 32, 8, 1.5, 1e-5
_RECORDS, _FEATURES, _CLASSES = 512, 2_000, 10


def _task(seed: int) -> tuple[nn.Module, TensorDataset]:
    torch.manual_seed(seed)
    inputs = torch.randn(_RECORDS, _FEATURES)
    return nn.Linear(_FEATURES, _CLASSES), TensorDataset(inputs, inputs[:, :_CLASSES].argmax(1))


def _band_mf(share: float, seed: int) -> tuple[Any, Any]:
    """The plan that runs, and what the plan with the whole noise promises."""
    from jax_privacy.experimental.execution_plan import BandMFExecutionPlanConfig

    settings = {"iterations": STEPS, "sampling_prob": 0.5, "epsilon": None, "delta": None}
    config = partial(BandMFExecutionPlanConfig.default, PERIOD, noise_seed=seed, **settings)
    promise = fdp.Promise(config(noise_multiplier=1.0).plan.dp_event, neighbours="zero_out")
    return config(noise_multiplier=share).plan, promise


def _jax_steps(plan: Any, loss: Any, weights: Any, data: Any, seed: int, watch: Any = None) -> Any:
    import jax
    from jax_privacy.batch_selection import pad_to_multiple_of

    clipped_sum = jax.jit(plan.clipped_grad(loss))
    state = plan.noise_addition_transform.init(weights)
    for indices in plan.batch_selection_strategy.batch_iterator(len(data[0]), seed):
        padded = pad_to_multiple_of(indices, 64)
        batch = [part[padded] for part in data]
        batch[0][padded < 0] = -1
        total = clipped_sum(weights, batch, is_padding_example=padded < 0)
        noised, state = plan.noise_addition_transform.update(total, state)
        if watch is not None:
            watch.add_canaries(total, max_grad_norm=1.0)
            watch.observe(noised, noise_multiplier=1.0, indices=indices)
        weights = weights - 0.01 * noised
    return weights


def jax_privacy_trainer(share: float, seed: int) -> fdp.RunReport:
    def train(model: Any, dataset: TensorDataset) -> Any:
        witness, (plan, promise) = model.as_arrays(), _band_mf(share, seed)

        def loss(weights: Any, batch: Any) -> Any:
            return witness.loss(weights, batch[0])

        witness.finish(_jax_steps(plan, loss, witness.weights, [witness.records], seed))
        return promise

    return fdp.audit_trainer(train, seed=seed)


def jax_privacy_loop(share: float, seed: int) -> fdp.RunReport:
    import optax

    def loss(weights: Any, batch: Any) -> Any:
        return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ weights, batch[1]).sum()

    (plan, promise), data = _band_mf(share, seed), [x.numpy() for x in _task(seed)[1].tensors]
    weights = np.zeros((_FEATURES, _CLASSES), dtype=np.float32)
    options: dict[str, Any] = {"records": _RECORDS, "passive": True, "seed": seed}
    monitor = fdp.LoopMonitor(weights, sample_rate=0.5 / PERIOD, claim=promise, **options)
    _jax_steps(plan, loss, weights, data, seed, monitor)
    return monitor.report()


def _opake(model: nn.Module, data: TensorDataset, share: float, seed: int, *, watch: bool) -> Any:
    """BLT noise on batches in a fixed order. Returns the monitor, or else the promise."""
    from opake.dpftrl import clipping, noise
    from opake.random import key

    def loss(weights: Any, inputs: Tensor, label: Tensor) -> Tensor:
        logits = torch.func.functional_call(model, weights, inputs[None])
        return functional.cross_entropy(logits, label[None])

    strategy = noise.blt_strategy(max_buffers=3)
    plan = {"n_steps": STEPS, "min_sep": PERIOD, "max_participations": STEPS // PERIOD}
    sigma, promise = strategy.sensitivity(**plan) / MU, fdp.GaussianDP(MU)
    weights = {name: tensor.detach() for name, tensor in model.named_parameters()}
    clipped_sum, clip_state = clipping.clipped_grad(loss, clipping_norm=1.0, batch_argnums=(1, 2))
    add_noise, state = noise.mf_gaussian_noise(
        weights, strategy, noise_multiplier=share * sigma, key=key(seed), **plan
    )
    options: dict[str, Any] = {"records": len(data), "passive": True, "seed": seed}
    monitor = fdp.LoopMonitor(weights, sample_rate=1 / PERIOD, claim=promise, **options)
    for step in range(STEPS):
        indices = torch.arange(step % PERIOD, len(data), PERIOD)
        total, clip_state = clipped_sum(weights, *data[indices], state=clip_state)
        noised, state = add_noise(total, state)
        if watch:
            monitor.add_canaries(total.pytree, max_grad_norm=1.0)
            monitor.observe(noised.pytree, noise_multiplier=sigma, indices=indices)
        weights = {name: weights[name] - 0.01 * noised.pytree[name] for name in weights}
    model.load_state_dict(weights, strict=False)
    return monitor if watch else promise


def opake_trainer(share: float, seed: int) -> fdp.RunReport:
    return fdp.audit_trainer(partial(_opake, share=share, seed=seed, watch=False), seed=seed)


def opake_loop(share: float, seed: int) -> fdp.RunReport:
    monitor: fdp.LoopMonitor = _opake(*_task(seed), share, seed, watch=True)
    return monitor.report()


def _flower(model: nn.Module, data: TensorDataset, share: float, seed: int, *, watch: bool) -> Any:
    """One record a client, and each client in one round."""
    from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
    from flwr.server.strategy import DifferentialPrivacyServerSideFixedClipping, FedAvg

    def local_step(weights: list[Any], client: int) -> list[Any]:
        _load(model, weights)
        loss = functional.cross_entropy(model(data[[client]][0]), data[[client]][1])
        gradients = torch.autograd.grad(loss, list(model.parameters()))
        return [w - g.numpy() for w, g in zip(weights, gradients, strict=True)]

    logging.getLogger("flwr").setLevel(logging.ERROR)
    np.random.seed(seed)
    weights, size = [p.detach().numpy().copy() for p in model.parameters()], len(data) // PERIOD
    averaging = FedAvg()
    server = DifferentialPrivacyServerSideFixedClipping(averaging, share / MU, 1.0, size)
    promise = fdp.Promise(fdp.GaussianDP(MU), neighbours="zero_out")
    options: dict[str, Any] = {"records": len(data), "passive": True, "seed": seed}
    monitor = fdp.LoopMonitor(weights, sample_rate=1 / PERIOD, claim=promise, **options)
    for number, clients in enumerate(np.arange(size * PERIOD).reshape(PERIOD, size)):
        server.current_round_params = weights
        sent = (ndarrays_to_parameters(local_step(weights, int(client))) for client in clients)
        results = [(None, FitRes(Status(Code.OK, ""), each, 1, {})) for each in sent]
        new = parameters_to_ndarrays(server.aggregate_fit(number, results, [])[0])
        if watch:
            # The server has clipped the results in place.
            clipped = parameters_to_ndarrays(averaging.aggregate_fit(number, results, [])[0])
            before, after = (
                [x - w for x, w in zip(each, weights, strict=True)] for each in (clipped, new)
            )
            monitor.add_canaries(before, max_grad_norm=1.0, divided_by=size)
            monitor.observe(after, noise_multiplier=1 / MU, divided_by=size, indices=clients)
        weights = new
    _load(model, weights)
    return monitor if watch else promise


def _load(model: nn.Module, weights: list[Any]) -> None:
    with torch.no_grad():
        for parameter, values in zip(model.parameters(), weights, strict=True):
            parameter.copy_(torch.from_numpy(values))


def flower_trainer(share: float, seed: int) -> fdp.RunReport:
    return fdp.audit_trainer(partial(_flower, share=share, seed=seed, watch=False), seed=seed)


def flower_loop(share: float, seed: int) -> fdp.RunReport:
    monitor: fdp.LoopMonitor = _flower(*_task(seed), share, seed, watch=True)
    return monitor.report()


class _ForPfl(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(self.model(inputs), labels.long())

    def metrics(self, inputs: Tensor, labels: Tensor) -> dict[str, Any]:
        return {}


def pfl_trainer(share: float, seed: int) -> fdp.RunReport:
    """pfl's whole simulation, with one record a user and each user in one round."""
    from pfl import algorithm, data, hyperparam, privacy
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.model.pytorch import PyTorchModel

    def train(model: nn.Module, dataset: TensorDataset) -> Any:
        np.random.seed(seed)
        torch.manual_seed(seed)
        central = torch.optim.SGD(model.parameters(), 1.0)
        wrapped = PyTorchModel(_ForPfl(model), torch.optim.SGD, central)
        users = data.FederatedDataset(
            lambda user: data.dataset.Dataset(dataset[[user]], user_id=str(user)),
            data.get_user_sampler("minimize_reuse", list(range(len(dataset)))),
        )
        calibrated = privacy.GaussianMechanism.construct_single_iteration(1.0, 7.0, DELTA)
        noise = privacy.GaussianMechanism(1.0, share * calibrated.relative_noise_stddev)
        algorithm.FederatedAveraging().run(
            algorithm.NNAlgorithmParams(
                central_num_iterations=PERIOD,
                evaluation_frequency=PERIOD,
                train_cohort_size=len(dataset) // PERIOD,
                val_cohort_size=None,
            ),
            SimulatedBackend(users, None, [privacy.CentrallyAppliedPrivacyMechanism(noise)]),
            wrapped,
            hyperparam.NNTrainHyperParams(
                local_num_epochs=1, local_learning_rate=1.0, local_batch_size=None
            ),
            send_metrics_to_platform=False,
        )
        return fdp.Promise((7.0, DELTA), neighbours="zero_out")

    return fdp.audit_trainer(train, seed=seed)


AUDITS: dict[str, dict[str, Callable[[float, int], fdp.RunReport]]] = {
    "jax-privacy": {"audit_trainer": jax_privacy_trainer, "LoopMonitor": jax_privacy_loop},
    "opake": {"audit_trainer": opake_trainer, "LoopMonitor": opake_loop},
    "flwr": {"audit_trainer": flower_trainer, "LoopMonitor": flower_loop},
    "pfl": {"audit_trainer": pfl_trainer},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libraries", nargs="+", choices=AUDITS)
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("fdp_torch").setLevel(logging.ERROR)
    print("| Library | Audit | Promised ε | Passed | ε as run | Caught at 80% | ε as run |")
    print("|---" * 7 + "|")
    for library in arguments.libraries:
        for name, audit in AUDITS[library].items():
            right, wrong = ([audit(s, seed) for seed in range(arguments.runs)] for s in (1.0, 0.8))
            epsilons = [np.median([r.epsilon_as_run or np.nan for r in x]) for x in (right, wrong)]
            passed = sum(not (report.violated or report.inconclusive) for report in right)
            claim = right[0].views[0].result.claim
            assert claim is not None
            print(
                f"| {library} | `{name}` | {claim.epsilon_at(DELTA):.2f} "
                f"| {passed} | {epsilons[0]:.2f} | {sum(report.violated for report in wrong)} "
                f"| {epsilons[1]:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
