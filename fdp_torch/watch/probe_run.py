"""A further run in which the program's own training step is the probe."""

import queue
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.record_clipper import OpacusRecords
from fdp_torch.adapters.opacus.workbench import Workbench
from fdp_torch.instrument.interpose import Interposer
from fdp_torch.instrument.loaders import Pass, without_workers
from fdp_torch.instrument.probing.probe import Probe, SandboxedRecords
from fdp_torch.instrument.rng_state import seed_everything
from fdp_torch.instrument.variables import program_variables
from fdp_torch.results.findings import Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.runtime.internals.opacus_ import hooks_on
from fdp_torch.watch import probe_checks
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.loop_probe import Answer, LoopRounds, NoAnswer, Request
from fdp_torch.watch.loop_records import LoopRecords
from fdp_torch.watch.probe_checks import Probing
from fdp_torch.watch.tasks import Ending, Host, Launch

# A short script ends before the checks do, and another may break on a batch. They then go on in
# a new run.
_MOST_RUNS = 6
_FRAMEWORKS = {
    "transformers": "transformers",
    "lightning.pytorch": "lightning",
    "pytorch_lightning": "lightning",
}


@dataclass
class Probed:
    """``statements`` is None until the checks have ended. ``answers`` lets them go on."""

    answers: list[Answer | NoAnswer] = field(default_factory=list)
    statements: list[Statement] | None = None
    is_waiting: bool = False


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
    """Make as many runs as the checks need."""
    answers: list[Answer | NoAnswer] = []
    text = f"the script ends too soon, or breaks on our batches, for {_MOST_RUNS} runs to probe it"
    gap = Gap.failed(text, Code.RUN_FAILED)
    for _ in range(_MOST_RUNS):
        ending = launch(ProbeRun(training=training, probing=probing, answers=tuple(answers)))
        probed = ending.results[0] if len(ending.results) == 1 else Probed()
        if probed.statements is not None:
            return probed.statements
        has_broken = probed.is_waiting and ending.failure is not None
        if ending.is_timed_out or not (has_broken or len(probed.answers) > len(answers)):
            gap = _gap_left_by(ending)
            break
        answers = [*probed.answers, *[NoAnswer.BROKE] * has_broken]
    return [Untested(kind, gap) for kind in probe_checks.KINDS]


def _gap_left_by(ending: Ending[Probed]) -> Gap:
    """Why a run has brought the checks no further."""
    if ending.failure is not None:
        code = Code.TIMED_OUT if ending.is_timed_out else Code.RUN_FAILED
        return Gap.failed(f"a further run {ending.failure}", code)
    if not ending.results:
        return Gap.failed("a further run made no private step", Code.NO_STEP)
    return Gap.not_offered("the loop takes no further batch from its loader, so it is no probe")


def _framework_step(optimizer: Any) -> Probe | None:
    """Where a framework runs the loop, its step can be called as often as the checks like."""
    for name, integration in _FRAMEWORKS.items():
        module = sys.modules.get(f"{name}.trainer")
        kind = getattr(module, "Trainer", ())
        for trainer in (v for _, v in program_variables() if issubclass(type(v), kind)):
            steps = __import__(f"fdp_torch.integrations.{integration}_step", fromlist=[""])
            return steps.training_step(trainer, optimizer)
    return None


class _Abandoned(BaseException):
    """Ends the checks' thread, past their own handling of errors."""


class _Session:
    """Both the checks and the loop are callers, so the checks get a thread. They take turns."""

    def __init__(self, task: ProbeRun, host: Host) -> None:
        self._task, self._host, self._probed = task, host, Probed(list(task.answers))
        self._bench: Workbench | None = None
        self._rounds: LoopRounds | None = None
        self._steps = self._physical_rows = self._asked = 0
        self._requests: queue.SimpleQueue[Request | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        seed_everything(host.patches, task.probing.seed)
        without_workers(host.patches)
        self._discovery = Discovery(host.patches, self._before_step, self._give_up)
        self._discovery.loaders.fetch = self._fetch
        host.patches.callback(self._replies.put, _Abandoned)

    def _give_up(self, reason: str) -> None:
        self._finish([Untested(kind, Gap.failed(reason)) for kind in probe_checks.KINDS])

    def _finish(self, statements: list[Statement]) -> None:
        self._probed.statements = statements
        self._host.claim()
        self._host.stop()

    def _before_step(self, optimizer: Any, training: Training) -> None:
        if training.number != self._task.training:
            return
        if self._bench is None:
            if not getattr(optimizer, "rank", 0):
                self._host.claim()
            self._training, gradients = training, Gradients(optimizer)
            self._bench = Workbench(training.loader, gradients, training.finder)
            self._data = SandboxedRecords(training.loader.dataset, optimizer.params[0].device)
            for stage in (
                Interposer(optimizer, gradients.clip_stage, self._count_rows),
                Interposer(optimizer, "add_noise", self._count_step),
            ):
                self._host.patches.callback(stage.remove)
        if self._is_due() and (step := _framework_step(optimizer)) is not None:
            self._get_ready()
            clipper = OpacusRecords(step, self._bench)
            self._finish(
                probe_checks.probe(clipper, self._data, self._physical_rows, self._task.probing)
            )

    def _count_rows(self, call: Callable[[], Any]) -> Any:
        assert self._bench is not None
        gradients = self._bench.gradients
        gradients.hooks = gradients.hooks or hooks_on(self._training.finder.model)
        if not self._is_due() and (rows := gradients.rows()):
            parts = gradients.optimizer.accumulated_iterations
            self._physical_rows = max(self._physical_rows, rows // parts)
        return call()

    def _count_step(self, call: Callable[[], Any]) -> Any:
        self._steps += 1
        return call()

    def _is_due(self) -> bool:
        return self._steps >= self._task.probing.step

    def _get_ready(self) -> None:
        assert self._bench is not None
        self._training.finder.stop()
        self._bench.gradients.take_in_new()
        # The first process probes alone, and the run ends when it is done.
        if getattr(self._bench.gradients.optimizer, "rank", 0):
            threading.Event().wait()

    def _fetch(self, current: Pass, fetch: Callable[[], Any]) -> Any:
        if self._bench is None or not self._is_due() or not torch.is_grad_enabled():
            return fetch()
        if current.loader.dataset is not self._training.loader.dataset:
            return fetch()
        if self._rounds is None:
            if _framework_step(self._bench.gradients.optimizer) is not None:
                return fetch()
            self._get_ready()
            self._rounds = LoopRounds(self._bench, self._host.patches, self._exchange)
        return self._rounds.batch()

    def _exchange(self, answer: Answer | NoAnswer) -> Request:
        if self._probed.is_waiting:
            self._replies.put(answer)
        else:
            threading.Thread(target=self._check, daemon=True).start()
        if (request := self._requests.get()) is None:
            self._host.stop()
        self._probed.is_waiting = True
        return request

    def _check(self) -> None:
        assert self._bench is not None
        clipper = LoopRecords(self._ask, self._bench.gradients)
        try:
            found = probe_checks.probe(clipper, self._data, self._physical_rows, self._task.probing)
            self._probed.statements = found
        except _Abandoned:
            pass
        finally:
            self._requests.put(None)

    def _ask(self, request: Request) -> Answer | NoAnswer:
        answers, self._asked = self._probed.answers, self._asked + 1
        if self._asked > len(answers):
            self._requests.put(request)
            if (reply := self._replies.get()) is _Abandoned:
                raise _Abandoned
            answers.append(reply)
        return answers[self._asked - 1]

    def result(self, returned: Any = None) -> Probed:
        return self._probed
