"""Twin runs of a function that stands for a script, made in this process and so in no time."""

import contextlib
import io
import pickle

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.readers import Readers
from fdp_torch.results.findings import Finding, Remark, Untested
from fdp_torch.runtime.seeding import forked_generators
from fdp_torch.watch.tasks import Ending, Host
from fdp_torch.watch.twins.audit import audit_by_twins
from fdp_torch.watch.twins.run import TwinRun


class _Stopped(BaseException):
    pass


def _stop():
    raise _Stopped


class Twinned:
    """The audit of ``script``, with the settings and the trace of each run that it took."""

    def __init__(self, script, declared=()):
        self._script = script
        self.runs = []
        self.traces = []
        self.audit = audit_by_twins(self.launch, TwinRun(seed=0), declared)
        statements = self.audit.statements
        self.findings = [each for each in statements if isinstance(each, Finding)]
        self.remarks = {each.kind: each for each in statements if isinstance(each, Remark)}
        self.gaps = {s.kind: s.gap for s in reversed(statements) if isinstance(s, Untested)}

    def launch(self, run):
        failure = None
        output = io.StringIO()
        with forked_generators(), Patches() as patches, contextlib.redirect_stdout(output):
            session = run.start(Host(patches=patches, stop=_stop, readers=Readers(patches)))
            try:
                self._script()
            except _Stopped:
                pass
            except Exception as error:
                failure = f"failed ({type(error).__name__})"
            trace = pickle.loads(pickle.dumps(session.result()))
        self.runs.append(run)
        self.traces.append(trace)
        return Ending((trace,), failure, output.getvalue())
