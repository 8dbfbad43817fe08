"""DP-SGD on a classifier, one logical step at a time. It knows nothing of the audit."""

import json
import math
import sys
from collections.abc import Callable
from typing import Any

import torch
from opacus.accountants import PRVAccountant
from opacus.data_loader import DPDataLoader
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from fdp_torch.runtime.console import show
from fdp_torch.runtime.precision import kernels
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.storage.run_settings import BUILT_IN_KEYS, has_target

from .accounting import noise_multiplier, spent_epsilon
from .augment import augment
from .averaging import ParameterAverage
from .compiled.choice import compiled_records, wants_compiling
from .compiled.self_check import disagreement
from .compiled.step import CompiledStep
from .data import Data
from .memory import keep_freed_memory
from .model import WideResNet
from .own_model import build_own_model, layers_digest, require_trainable
from .private import make_private
from .randomness import Randomness, public_seed, seeded_globally
from .sampling import poisson_batch, records_per_pass, sample_rate
from .step import PrivateStep
from .targets import make_optimizer
from .world import World

_SCHEDULES = {"constant": lambda _: 1.0, "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2}


def _canonical(options: dict[str, Any]) -> str:
    """One text for options that differ only in their order, or as 1 and 1.0 do."""
    return json.dumps(json.loads(json.dumps(options), parse_int=float), sort_keys=True)


def _recipe(config: dict[str, Any], layers: str | None) -> str:
    """The settings that change a gradient by more than rounding.

    A ``_target_`` enters only if it is set, so that the built-in recipes keep their noise.
    """
    values = config["training"] | config["privacy"]
    if has_target(config, "model"):
        values |= {"model": _canonical(config["model"]), "layers": layers}
    else:
        values |= {key: config["model"][key] for key in BUILT_IN_KEYS["model"]}
    if has_target(config, "optimizer"):
        values["optimizer"] = _canonical(config["optimizer"])
    values["canaries"] = config.get("audit", {}).get("canaries")
    for key in ("fast", "compile", "tf32", "autotune"):
        values.pop(key, None)
    if not (values["padding"] or values["flip"]):
        # Only the random crops and flips depend on how a batch is split.
        del values["physical_batch_size"]
    # 1 and 1.0 are one setting, and a run may be resumed with either.
    return repr([(k, float(v) if isinstance(v, int) else v) for k, v in sorted(values.items())])


def _settled(config: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """The group ``training``, as it applies to this model and device."""
    options = dict(config["training"])
    if has_target(config, "model"):
        # Both are written for the layers of the WideResNet.
        options |= {"fast": False, "compile": False}
    if options["bfloat16"] == "auto":
        is_cuda = device.type == "cuda"
        options["bfloat16"] = is_cuda and torch.cuda.is_bf16_supported(including_emulation=False)
    return options


def initial_model(config: dict[str, Any], data: Data) -> nn.Module:
    """The model before training, on the CPU. It depends on the data only through its shape."""
    with seeded_globally(derive_seed(public_seed(config), "weights"), torch.device("cpu")):
        if has_target(config, "model"):
            return build_own_model(config["model"], data)
        sizes = {key: config["model"][key] for key in BUILT_IN_KEYS["model"]}
        return WideResNet(**sizes, channels=data.train_images.shape[1], classes=data.classes)


class Trainer:
    """Holds all that a step changes. ``config`` is that of ``fdp-train``.

    Attributes:
        parameters: how many numbers are trained.
        layers: a hash of the user's own model's layers; None for the built-in one.
    """

    def __init__(self, config: dict[str, Any], data: Data, world: World) -> None:
        keep_freed_memory()
        self._options = options = _settled(config, world.device)
        self._config = config = config | {"training": options}
        self.steps = options["steps"]
        self.step = 0
        self.records = len(data.train_labels)
        self.rate = sample_rate(self.records, options["batch_size"])
        self.fingerprint = data.fingerprint()
        self._data = data.to(world.device)
        self._world = world

        self.model = initial_model(config, data).to(world.device)
        self.parameters = sum(p.numel() for p in self.model.parameters() if p.requires_grad)
        self.layers: str | None = None
        if has_target(config, "model"):
            require_trainable(initial_model(config, data), data)
            self.layers = layers_digest(self.model)
            # The user's code may draw its weights from a generator that follows no seed.
            for tensor in self.model.state_dict().values():
                tensor.copy_(world.from_first(tensor))
        seed = config["seed"]
        if seed is not None:
            # One seed on other data or settings must not give the same noise, or two runs cancel.
            seed = derive_seed(seed, self.fingerprint, _recipe(config, self.layers), world.size)
        self.randomness = Randomness(seed, world)

        images = self._data.train_images
        labels = self._data.train_labels
        hooked = self.parameters if self.layers else 1
        self._chunk = records_per_pass(
            images, options["copies"], options["physical_batch_size"], hooked
        )
        self._sigma = noise_multiplier(config["privacy"], self.rate, self.steps)
        self.private = self._compiled_step() or self._make_private()
        self.optimizer = self.private.optimizer
        self.accountant = PRVAccountant()
        self.optimizer.attach_step_hook(self.accountant.get_optimizer_hook_fn(self.rate))
        self._learning_rates = [group["lr"] for group in self.optimizer.param_groups]
        self.average = ParameterAverage(self.model, decay=options["averaging"])
        # It describes the sampling to the audit. Batches are drawn by index, on the device.
        self.loader = DPDataLoader(TensorDataset(images, labels), sample_rate=self.rate)
        self.on_batch: Callable[[Tensor], None] = lambda indices: None
        # A trial pass, so that bad options show before anything is written.
        self.backward((images[:1], labels[:1]))
        self.optimizer.zero_grad(set_to_none=True)

    @property
    def _expected_batch_size(self) -> float:
        """Of this process's share."""
        return self.records * self.rate / self._world.size

    @property
    def is_compiled(self) -> bool:
        return isinstance(self.private, CompiledStep)

    def _make_private(self, compiled_records: int | None = None) -> PrivateStep:
        options = self._options
        return make_private(
            self.model,
            make_optimizer(self._config, self.model),
            noise_multiplier=self._sigma,
            max_grad_norm=self._config["privacy"]["max_grad_norm"],
            expected_batch_size=self._expected_batch_size,
            copies=options["copies"],
            generator=self.randomness.noise,
            fast=options["fast"],
            distributed=self._world.size > 1,
            compiled_records=compiled_records,
        )

    def _compiled_step(self) -> PrivateStep | None:
        """None unless the run is to be compiled, and that works in every process."""
        options = self._options
        world = self._world
        if not wants_compiling(options, world.device, math.prod(self._data.train_images.shape[2:])):
            return None
        if world.rank == 0:
            show(
                "Compiling the private step, which can take two minutes, or half a minute from "
                "the cache. training.compile=false does without.",
                sys.stderr,
            )
        records = compiled_records(options, world.device, self._chunk, self._expected_batch_size)
        step = self._make_private(records)
        fault = self._fault_in(step)
        if fault is not None:
            show(f"The run goes on uncompiled, since {fault}.", sys.stderr)
        (has_failed,) = world.largest(fault is not None)
        if has_failed:
            for parameter in self.model.parameters():
                # Opacus would take it for a sign that the model is wrapped already.
                del parameter.grad_sample  # type: ignore[attr-defined]
            return None
        return step

    def compiled_fault(self) -> str | None:
        """What is wrong with the compiled step at the present weights; None if nothing is."""
        return self._fault_in(self.private)

    def _fault_in(self, step: PrivateStep) -> str | None:
        if not isinstance(step, CompiledStep):
            return None
        assert isinstance(self.model, WideResNet)
        precision = {key: self._options[key] for key in ("bfloat16", "tf32", "autotune")}
        try:
            return disagreement(step, self.model, self._data.train_images.shape[1:], **precision)
        except Exception as error:
            # A compiler's first line names the cause, and its next hundred are for its makers.
            cause = str(error).strip().partition("\n")[0]
            return f"the compiled step failed with {type(error).__name__}: {cause}"

    def draw_batch(self) -> Tensor:
        """The indices of the next logical batch, the same in every process."""
        return poisson_batch(self.records, self.rate, self.randomness.batches)

    def backward(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        """Augment (images, labels), leave their per-record gradients, and return the total loss."""
        images, labels = batch
        options = self._options
        # In the plain path's pieces, so that compiling changes no crop or flip.
        copies = [
            augment(
                piece,
                copies=options["copies"],
                padding=options["padding"],
                flip=options["flip"],
                generator=self.randomness.augmentation,
            )
            for piece in images.split(self._chunk)
        ]
        labels = labels.repeat_interleave(options["copies"])
        return self.private.backward(torch.cat(copies), labels, bfloat16=options["bfloat16"])

    # Only the passes over the batch are sped up. The clipped sum must be exact, and whoever probes
    # the optimizer's step compares batches of other shapes, which other kernels would round apart.
    @kernels()
    def take_step(self) -> Tensor:
        """One logical step. Returns this process's mean loss, still on the device."""
        world = self._world
        schedule = _SCHEDULES[self._options["schedule"]]
        for group, rate in zip(self.optimizer.param_groups, self._learning_rates, strict=True):
            group["lr"] = rate * schedule(self.step / self.steps)
        self.randomness.begin_step(self.step)
        if has_target(self._config, "model") or has_target(self._config, "optimizer"):
            self.randomness.restart_global_generator(self.step)
        batch = self.draw_batch()
        own = batch[batch % world.size == world.rank]
        self.on_batch(own)
        own = own.to(world.device, non_blocking=True)
        private = self.private
        parts = own.split(private.records if isinstance(private, CompiledStep) else self._chunk)
        loss = torch.zeros((), device=world.device)
        speed = {key: self._options.get(key, False) for key in ("tf32", "autotune")}
        for number, part in enumerate(parts, 1):
            records = self._data.train_images[part], self._data.train_labels[part]
            with kernels(**speed), private.training_pass():
                loss += self.backward(records)
            self.optimizer.signal_skip_step(do_skip=number < len(parts))
            self.optimizer.step()
            self.optimizer.zero_grad(set_to_none=True)
        self.average.update()
        self.step += 1
        return loss / max(len(own), 1)

    @torch.no_grad()
    @kernels()
    def test_accuracy(self) -> float:
        """The accuracy of the averaged parameters on the test set."""
        self.model.eval()
        size = self._chunk * self._options["copies"]
        with self.average.applied():
            guesses = [
                self.model(part).argmax(dim=1) for part in self._data.test_images.split(size)
            ]
        return float((torch.cat(guesses) == self._data.test_labels).float().mean())

    def epsilon(self, delta: float) -> float:
        """What the accountant says has been spent."""
        return spent_epsilon(self.accountant, delta)

    def state_dict(self) -> dict[str, Any]:
        """The schedule follows from ``step``."""
        return {
            "step": self.step,
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "average": self.average.state_dict(),
            "accountant": dict(self.accountant.state_dict()),
            **self.randomness.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.step = state["step"]
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.average.load_state_dict(state["average"])
        self.accountant.load_state_dict(state["accountant"])
        self.randomness.load_state_dict(state)
