import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from fdp_torch.cli import watch as command
from tests.watch.commands import awaited, checks, ending, start, statuses, watch, write_script

ONCE = "--no-further-runs"
PLAIN = "net, optimizer, loader = private()\nprint(train(net, optimizer, loader))\n"
RESUMING = """
    net, optimizer, loader = private()
    os.makedirs("out", exist_ok=True)
    done = torch.load("out/epoch.pt") if os.path.exists("out/epoch.pt") else 0
    for epoch in range(done, 12):
        with open("log.txt", "a") as log:
            print(epoch, train(net, optimizer, loader), file=log)
        torch.save(net.state_dict(), "out/weights.pt")
        torch.save(epoch + 1, "out/epoch.pt")
    print(__name__, sys.argv, sys.path[0] == os.getcwd(), torch.rand(()), open("log.txt").read())
"""


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in paths if "privacy_audit" not in str(p)
    }


@pytest.mark.slow
def test_the_real_command_leaves_output_files_and_weights_as_they_are_alone(tmp_path):
    results = {}
    for name, line in {"alone": [], "watched": ["-m", "fdp_torch.cli.watch"]}.items():
        (folder := tmp_path / name).mkdir()
        write_script(folder, RESUMING)
        (folder / "log.txt").write_text("an earlier line\n")
        line = [sys.executable, *line, "train.py", "--steps", "-m"]
        done = subprocess.run(line, cwd=folder, capture_output=True, text=True)
        results[name] = done.returncode, done.stdout, files(folder)
    assert results["watched"] == results["alone"]
    assert "watching Sequential (370 trained values)" in done.stderr
    assert done.stderr.splitlines()[-1] == "The full report is in privacy_audit/report.html"
    report = json.loads((folder / "privacy_audit" / "report.json").read_bytes())
    assert report["run"]["steps"] == 96
    assert statuses(report)["sensitivity"] == statuses(report)["second_model"] == "passed"
    assert any("unnoised numbers" in note for note in report["notes"])


@pytest.mark.slow
def test_a_script_whose_further_runs_die_is_inconclusive_unless_they_are_turned_off(tmp_path):
    body = """
        import socket
        with socket.create_server(("127.0.0.1", 0)) as server:
            socket.create_connection(server.getsockname())
        train(*private())
    """
    for name in "all", "once":
        (tmp_path / name).mkdir()
    status, report = watch(tmp_path / "all", body)
    assert (status, statuses(report)["second_model"]) == (2, "not_tested")
    verdict = " ".join(report["printed"].split())
    assert "a further run failed (ConnectionRefusedError in" in verdict
    assert "--verbose shows their output" in verdict
    assert watch(tmp_path / "once", body, ONCE)[0] == 0


# The probe run is the one whose loader gives more batches than an epoch has.
IN_THE_PROBE_RUN = """
    net, optimizer, loader = private()
    for number, batch in enumerate(loader):
        if number == 9:
            {trouble}
        train(net, optimizer, [batch])
"""


@pytest.mark.slow
def test_a_probe_run_that_is_killed_blocks_a_pass(tmp_path):
    status, report = watch(tmp_path, IN_THE_PROBE_RUN.format(trouble="os.kill(os.getpid(), 9)"))
    assert (status, statuses(report)["second_model"]) == (2, "passed")
    assert "a further run was killed by SIGKILL" in report["summary"]


@pytest.mark.slow
def test_a_loop_that_can_serve_as_no_probe_passes(tmp_path):
    body = """
        import itertools
        net, optimizer, loader = private()
        train(net, optimizer, list(itertools.islice(loader, 8)))
    """
    status, report = watch(tmp_path, body)
    assert (status, statuses(report)["sensitivity"]) == (0, "not_tested")


@pytest.mark.slow
@pytest.mark.parametrize("options", [["--verbose"], []])
def test_only_verbose_shows_further_output_and_our_tracebacks(options, tmp_path):
    body = """
        from fdp_torch.watch.training_audit import TrainingAudit
        TrainingAudit.take_up = lambda *_, **__: {}["our own fault"]
        print("the script has begun")
        train(*private())
    """
    status, report = watch(tmp_path, body, *options)
    assert status == 2
    assert ("| the script has begun" in report["printed"]) == bool(options)
    assert ("KeyError: 'our own fault'" in report["output"]) == bool(options)
    assert "our own fault" not in json.dumps(report | {"printed": "", "output": ""})


@pytest.mark.parametrize(("epochs", "status"), [(2, 0), (4, 3)])
def test_the_promise_comes_from_make_private_with_epsilon(epochs, status, tmp_path):
    body = f"""
        net, optimizer, loader = private(epochs=2, target_epsilon=3.0, target_delta=1e-4)
        for _ in range({epochs}):
            train(net, optimizer, loader)
    """
    found, report = watch(tmp_path, body, ONCE)
    assert (found, checks(report)) == (status, ["promise"] * bool(status))
    assert "ε = 3 at δ = 0.0001" in report["details"]["attached_to"]


def test_a_typed_promise_counts_and_steps_stop_the_script(tmp_path):
    status, report = watch(
        tmp_path, PLAIN, ONCE, "--epsilon", "0.5", "--delta", "1e-5", "--steps", "5"
    )
    assert (status, checks(report), report["run"]["steps"]) == (3, ["promise"], 5)
    assert not report["output"].strip().endswith(tuple("0123456789"))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("print('no training')", "nothing was attached"),
        (PLAIN + "raise KeyError('a private word')", "failed with exit status 1"),
        (PLAIN + "os.kill(os.getpid(), 9)", "killed by SIGKILL"),
    ],
)
def test_a_script_that_shows_nothing_or_fails_is_inconclusive(body, words, tmp_path):
    status, report = watch(tmp_path, body, ONCE)
    assert status == 2
    assert words in report["summary"]
    assert "private word" not in json.dumps(report | {"output": ""})


def test_a_finding_outlives_a_killed_script(tmp_path):
    body = """
        net, optimizer, loader = private()
        optimizer.step_hook = None
        train(net, optimizer, loader)
        os.kill(os.getpid(), 9)
    """
    status, report = watch(tmp_path, body, ONCE)
    assert (status, checks(report)) == (3, ["accounting"])


def is_alive(process):
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    stat = Path(f"/proc/{process}/stat")
    return not (stat.exists() and stat.read_text().rpartition(")")[2].split()[0] == "Z")


@pytest.mark.parametrize("options", [[ONCE], []], ids=["in the real run", "in a further run"])
def test_ctrl_c_leaves_a_report_and_no_process(options, tmp_path):
    body = """
        import subprocess
        net, optimizer, loader = private()
        train(net, optimizer, loader)
        helper = subprocess.Popen(["sleep", "600"])
        open("partial", "w").write(f"{os.getpid()} {helper.pid}")
        os.rename("partial", "mark")
        time.sleep(600)
    """
    write_script(tmp_path, body)
    process = start(tmp_path, *options, "train.py")
    started = list(map(int, awaited(tmp_path, "mark", process).read_text().split()))
    os.kill(process.pid, signal.SIGINT)
    status, report = ending(process, tmp_path)
    assert (status, report["summary"]) == (2, "Inconclusive: the script was interrupted.")
    assert (report["run"] or {}).get("steps") == (8 if options else None)
    assert not any(map(is_alive, started))


@pytest.mark.slow
def test_a_change_that_cannot_take_effect_passes_nothing(tmp_path):
    body = """
        class Computed(torch.utils.data.Dataset):
            __len__ = lambda self: 256
            __getitem__ = lambda self, index: (x[index], 0)

        data = Computed()
        net, optimizer, loader = private()
        draws = (batch for _ in range(12) for batch in loader.batch_sampler)
        train(net, optimizer, ((x[batch], torch.zeros(len(batch)).long()) for batch in draws))
    """
    _, report = watch(tmp_path, body, "--steps", "4")
    kinds = "second_model", "schedule", "fitted_on_data", "sensitivity"
    assert {statuses(report)[kind] for kind in kinds} == {"not_tested"}


AHEAD = """
    net, optimizer, loader = private(poisson_sampling=True)
    net.allow_grad_accumulation()

    def ahead(batches):
        held = next(batches)
        for batch in batches:
            yield held
            held = batch
        yield held

    for _ in range(40):
        for number, (inputs, labels) in enumerate(ahead(iter(loader))):
            inputs = inputs - inputs.mean(dim={axis}, keepdim=True)
            nn.functional.cross_entropy(net(inputs), labels).backward()
            if number % 2:
                optimizer.step()
                optimizer.zero_grad()
"""


@pytest.mark.parametrize(("axis", "status"), [(0, "failed"), (1, "passed")])
@pytest.mark.slow
def test_a_loop_that_fetches_ahead_and_accumulates_is_probed(axis, status, tmp_path):
    _, report = watch(tmp_path, AHEAD.format(axis=axis), "--steps", "4")
    assert statuses(report)["sensitivity"] == status


@pytest.mark.slow
def test_a_sum_that_is_accumulated_by_skip_signals_is_not_taken_for_a_carried_one(tmp_path):
    body = """
        net, optimizer, loader = private(poisson_sampling=False)
        for number, batch in enumerate(batch for _ in range(30) for batch in loader):
            optimizer.signal_skip_step(number % 2 == 0)
            train(net, optimizer, [batch])
    """
    _, report = watch(tmp_path, body, "--steps", "3")
    assert statuses(report)["carried_gradient"] == statuses(report)["sensitivity"] == "passed"


@pytest.mark.slow
def test_a_loss_that_changes_with_the_step_is_not_taken_for_coupling(tmp_path):
    body = """
        net, optimizer, loader = private()
        for step, (inputs, labels) in enumerate(batch for _ in range(30) for batch in loader):
            optimizer.zero_grad()
            nn.functional.cross_entropy(net(inputs + 0.2 * step), labels).backward()
            optimizer.step()
    """
    status, report = watch(tmp_path, body, "--steps", "4")
    assert (status, statuses(report)["sensitivity"]) == (0, "not_tested")


ROUNDS = """
    net = network()
    for _ in range(3):
        torch.manual_seed(0 if {reseeds} else int(torch.randint(2**30, ())))
        model, optimizer, loader = private(net)
        train(model, optimizer, loader)
        model.to_standard_module()
"""


@pytest.mark.parametrize("reseeds", [False, True])
def test_one_audit_follows_a_model_through_new_optimizers(reseeds, tmp_path):
    status, report = watch(tmp_path, ROUNDS.format(reseeds=reseeds), ONCE)
    assert (status, report["run"]["steps"]) == (3 * reseeds, 24)
    assert ("repeated_noise" in checks(report)) == reseeds


@pytest.mark.slow
def test_independent_trainings_are_each_held_to_their_own_promise(tmp_path):
    body = """
        for _ in range(2):
            train(*private(epochs=1, target_epsilon=3.0, target_delta=1e-4))
    """
    status, report = watch(tmp_path, body, ONCE)
    assert status == 0
    assert (report["ledger"]["releases"], report["ledger"]["most_for_one_record"]) == (2, 1)
    assert report["epsilon_as_run"] <= 3 < report["ledger"]["epsilon_of_all_outputs"]


@pytest.mark.parametrize(("told", "status"), [(1.0, 0), (2.0, 3)])
def test_parts_that_were_put_together_by_hand_are_found(told, status, tmp_path):
    body = f"""
        from opacus import GradSampleModule
        from opacus.accountants import RDPAccountant
        from opacus.data_loader import DPDataLoader
        from opacus.optimizers import DPOptimizer

        net, accountant = GradSampleModule(network()), RDPAccountant()
        optimizer = DPOptimizer.__new__(DPOptimizer)
        inner = torch.optim.SGD(net.parameters(), lr=0.1)
        made = DPOptimizer(inner, noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=32)
        vars(optimizer).update(vars(made))
        list(DataLoader(TensorDataset(x[:50])))
        for _ in range(3):
            for batch in DPDataLoader(data, sample_rate=1 / 8):
                train(net, optimizer, [batch])
                accountant.step(noise_multiplier={told}, sample_rate=1 / 8)
    """
    found, report = watch(tmp_path, body, ONCE)
    assert (found, checks(report), report["run"]["steps"]) == (
        status,
        ["accounting"] * bool(status),
        24,
    )


def test_a_scripts_own_monitor_is_read_and_not_disturbed(tmp_path):
    body = """
        import fdp_torch as fdp
        net, optimizer, loader = private()
        train(net, optimizer, loader)
        monitor = fdp.attach(optimizer, loader, seed=0)
        train(net, optimizer, loader)
        print("steps", monitor.report().steps)
    """
    status, report = watch(tmp_path, body, ONCE)
    assert status == 0
    assert "steps 8" in report["output"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "name a script"),
        (["missing.py"], "no script or command called missing.py"),
        (["--epsilon", "3", "x.py"], "--epsilon needs --delta"),
        (["--steps", "0", "x.py"], "--steps must be"),
        (["--epochs", "3", "x.py"], "unrecognized arguments"),
        (["a.ipynb"], "is a notebook"),
        (["--output-dir", __file__, __file__], "cannot write a report"),
    ],
)
def test_bad_input_gets_one_message(arguments, words, capsys):
    assert command.exit_status(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_an_accepted_finding_does_not_fail_the_command(tmp_path):
    body = "train(*private(poisson_sampling=False))"
    status, report = watch(tmp_path, body, ONCE, "--accept", "not_poisson=See appendix B, q=0.1.")
    assert (status, report["accepted"][0]["reason"]) == (0, "See appendix B, q=0.1.")


def test_a_required_check_that_was_not_tested_fails_the_run(tmp_path):
    status, report = watch(tmp_path, PLAIN, ONCE, "--require", "clipping,sensitivity")
    assert (status, [gap["code"] for gap in report["gaps"]]) == (2, ["required"])
    assert "required check sensitivity" in report["summary"]
