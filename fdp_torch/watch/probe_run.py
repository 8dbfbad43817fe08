"""A further run in which the program's own training step is the probe.

The program trains as usual up to a chosen step. From then on its loader gives the batches that
`probe_checks` asks for, and each step is undone. Under Lightning or the Hugging Face ``Trainer``,
the framework's step is called directly instead. `probe_loop` makes such runs, and returns what the
checks have found.
"""

import importlib
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.record_clipper import OpacusRecords
from fdp_torch.adapters.opacus.workbench import Workbench
from fdp_torch.instrument.interpose import Call, Interposer
from fdp_torch.instrument.loaders import Loader, Pass, without_workers
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.probe import Probe, SandboxedRecords
from fdp_torch.instrument.rng_state import seed_everything
from fdp_torch.instrument.variables import program_variables
from fdp_torch.results.findings import Statement
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.runtime.internals.opacus_ import hooks_on
from fdp_torch.watch import probe_checks
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.loop_probe import Answer, Ask, LoopRounds, NoAnswer, Request
from fdp_torch.watch.loop_records import LoopRecords
from fdp_torch.watch.probe_checks import Probing
from fdp_torch.watch.probe_turns import Probed, Turns
from fdp_torch.watch.tasks import Ending, Host, Launch

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# A script that counts its steps may end before the checks do, and another may break on a batch.
# The checks then go on in a new run. This only bounds the time: beyond it, nothing passes.
_MOST_RUNS = 6
_NO_LOADER = Gap.not_offered("the loop takes no further batch from a DataLoader, so it is no probe")
# The modules that hold a framework's Trainer, each with our integration for it.
_FRAMEWORKS = {
    "transformers.trainer": "transformers",
    "lightning.pytorch.trainer": "lightning",
    "pytorch_lightning.trainer": "lightning",
}


@dataclass(frozen=True, kw_only=True)
class ProbeRun:
    """Probes the program's ``training``-th DP optimizer, given the ``answers`` of earlier runs."""

    purpose = "to probe the loop"

    training: int
    probing: Probing
    answers: tuple[Answer | NoAnswer, ...] = ()

    def start(self, host: Host) -> "_Session":
        return _Session(self, host)


def probe_loop(launch: Launch, training: int, probing: Probing) -> list[Statement]:
    """Make as many runs as the checks need.

    Args:
        launch: makes one further run of the program.
        training: which of its DP optimizers to probe, by the order of their first steps.
        probing: when and how.
    """
    answers: list[Answer | NoAnswer] = []
    for _ in range(_MOST_RUNS):
        ending = launch(ProbeRun(training=training, probing=probing, answers=tuple(answers)))
        probed = ending.results[0] if len(ending.results) == 1 else Probed()
        if probed.statements is not None:
            return probed.statements
        if probed.is_waiting and ending.failure is not None:
            probed.answers.append(NoAnswer.BROKE)
        if ending.is_timed_out or len(probed.answers) <= len(answers):
            return probe_checks.untested(_gap_left_by(ending))
        answers = probed.answers
    text = f"the script ends too soon, or breaks on our batches, for {_MOST_RUNS} runs to probe it"
    return probe_checks.untested(Gap.failed(text, Code.RUN_FAILED))


def _gap_left_by(ending: Ending[Probed]) -> Gap:
    """Why a run has brought the checks no further."""
    if ending.failure is not None:
        code = Code.TIMED_OUT if ending.is_timed_out else Code.RUN_FAILED
        return Gap.failed(f"a further run {ending.failure}", code)
    if not ending.results:
        return Gap.failed("a further run made no private step", Code.NO_STEP)
    return _NO_LOADER


def _framework_step(optimizer: "DPOptimizer") -> Probe | None:
    """Where a framework runs the loop, its step can be called as often as the checks like."""
    for module_name, integration in _FRAMEWORKS.items():
        trainer_class = getattr(sys.modules.get(module_name), "Trainer", ())
        for _, value in program_variables():
            if issubclass(type(value), trainer_class):
                steps = importlib.import_module(f"fdp_torch.integrations.{integration}_step")
                return steps.training_step(value, optimizer)
    return None


class _Target:
    """The training to probe, followed from its first step until the probe is due.

    Attributes:
        physical_rows: the most rows that one of its real batches had.
    """

    def __init__(
        self, optimizer: "DPOptimizer", training: Training, due_at: int, patches: Patches
    ) -> None:
        self.optimizer = optimizer
        self._training = training
        self._due_at = due_at
        self._steps = 0
        self.physical_rows = 0
        self.gradients = Gradients(optimizer)
        self.bench = Workbench(self.loader, self.gradients, training.finder)
        self.data = SandboxedRecords(self.loader.dataset, optimizer.params[0].device)
        patches.callback(Interposer(optimizer, self.gradients.clip_stage, self._count_rows).remove)
        patches.callback(Interposer(optimizer, "add_noise", self._count_step).remove)

    @property
    def loader(self) -> Loader:
        assert self._training.loader is not None
        return self._training.loader

    @property
    def is_due(self) -> bool:
        return self._steps >= self._due_at

    @property
    def is_first_process(self) -> bool:
        return not getattr(self.optimizer, "rank", 0)

    def _count_rows(self, call: Call) -> object:
        gradients = self.gradients
        gradients.hooks = gradients.hooks or hooks_on(self._training.finder.model)
        if self.is_due:
            return call()
        rows = gradients.rows()
        gradients.arguments.note_clipping(call, rows)
        if rows:
            in_one_batch = rows // self.optimizer.accumulated_iterations
            self.physical_rows = max(self.physical_rows, in_one_batch)
        return call()

    def _count_step(self, call: Call) -> object:
        self._steps += 1
        self.gradients.arguments.note_noising(call)
        return call()

    def get_ready(self) -> None:
        """The first process probes alone. The others wait here until the run is ended."""
        self._training.finder.stop()
        self.gradients.take_in_new()
        if not self.is_first_process:
            threading.Event().wait()


class _Session:
    def __init__(self, task: ProbeRun, host: Host) -> None:
        self._task = task
        self._host = host
        self._probed = Probed(list(task.answers))
        self._target: _Target | None = None
        self._rounds: LoopRounds | None = None
        seed_everything(host.patches, task.probing.seed)
        without_workers(host.patches)
        discovery = Discovery(host.patches, self._before_step, self._give_up)
        discovery.loaders.fetch = self._fetch

    def _give_up(self, reason: str) -> None:
        self._finish(probe_checks.untested(Gap.failed(reason)))

    def _finish(self, statements: list[Statement]) -> NoReturn:
        self._probed.statements = statements
        self._host.claim()
        self._host.stop()

    def _before_step(self, optimizer: "DPOptimizer", training: Training) -> None:
        if training.number != self._task.training:
            return
        probing = self._task.probing
        if training.loader is None:
            self._finish(probe_checks.untested(_NO_LOADER))
        if self._target is None:
            self._target = _Target(optimizer, training, probing.step, self._host.patches)
            if self._target.is_first_process:
                self._host.claim()
        target = self._target
        step = _framework_step(optimizer) if target.is_due else None
        if step is not None:
            target.get_ready()
            clipper = OpacusRecords(step, target.bench)
            self._finish(probe_checks.probe(clipper, target.data, target.physical_rows, probing))

    def _fetch(self, current: Pass, fetch: Callable[[], object]) -> object:
        """Once the probe is due, the checks choose the training loader's batches."""
        target = self._target
        if target is None or not target.is_due or not current.may_train_now:
            return fetch()
        if current.loader.dataset is not target.loader.dataset:
            return fetch()
        if self._rounds is None:
            if _framework_step(target.optimizer) is not None:
                return fetch()
            target.get_ready()
            self._rounds = self._begin_rounds(target)
        return self._rounds.batch()

    def _begin_rounds(self, target: _Target) -> LoopRounds:
        def checks(ask: Ask) -> list[Statement]:
            clipper = LoopRecords(ask, target.gradients)
            rows = target.physical_rows
            return probe_checks.probe(clipper, target.data, rows, self._task.probing)

        turns = Turns(checks, self._probed)
        self._host.patches.callback(turns.abandon)

        def exchange(answer: Answer | NoAnswer) -> Request:
            return turns.exchange(answer) or self._host.stop()

        return LoopRounds(target.bench, self._host.patches, exchange)

    def result(self, returned: object = None) -> Probed:
        return self._probed
