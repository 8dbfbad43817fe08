import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from fdp_torch.sweep_report import figure
from fdp_torch.sweep_report.latex_text import escape
from fdp_torch.sweep_report.reading import read_runs
from fdp_torch.sweep_report.sweep import Sweep
from tests.commands import files
from tests.sweep_report.stored import EPSILON, fdp_report, grid, launch, store, table

RATE = "training.learning_rate"
TEXTS = [
    "=1+1",
    "@SUM(A1)",
    "<b>bold</b>",
    r"\input{missing} 100% a_b & #1 $x^2$ ~",
    "[1,2]",
    "(a) x--y",
    "two\rlines\n\nhere",
    "Müller ε 数据",
]
VIOLATION = {
    "verdict": "violation",
    "findings": [{"check": "noise", "message": "the noise is too small"}],
}
needs_tex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX and Poppler"
)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.texts = []
        self.links = []
        self.feed(Path(path).read_bytes().decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name == "href"]

    def handle_data(self, data):
        self.texts.append(data)


def drawn(x=None):
    return figure.draw(Sweep.of(read_runs(Path("sweep"))), x).axes


def points(axes, style):
    lines = [line for line in axes.lines if line.get_linestyle() == style]
    return [line.get_xydata().ravel().tolist() for line in lines]


def compiled():
    """The text of a paper that holds the table and the figure."""
    Path("sweep/paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx,longtable}"
        r"\begin{document}\input{table}\input{figure}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    subprocess.run(command, cwd="sweep", check=True)
    return subprocess.check_output(["pdftotext", "-layout", "sweep/paper.pdf", "-"]).decode()


def test_the_tables_hold_the_means_and_their_intervals():
    grid()
    assert "8     3         8.00  1.60 ± 1.99    60.0 ± 5.0" in fdp_report()
    row = r"8 & 3 & 8.00 & 1.60 $\pm$ 1.99 & 60.0 $\pm$ 5.0 \\"
    assert row in Path("sweep/table.tex").read_text()
    assert r"at 95\% confidence and $\delta = 10^{-5}$." in Path("sweep/figure.tex").read_text()
    assert len(table()) == 9
    means = table("sweep/means.csv")[2]
    # Student's t with two degrees of freedom has its 97.5% quantile at 4.3027.
    assert float(means["audited_epsilon_high"]) == pytest.approx(1.6 + 4.3027 * 0.8 / 3**0.5, 1e-4)


def test_the_keys_of_version_1():
    grid(epsilons=(1, 2))
    fdp_report()
    runs, means = table()[0], table("sweep/means.csv")[0]
    assert runs["format_version"] == means["format_version"] == "1"
    assert list(runs)[:5] == ["format_version", "folder", "state", EPSILON, "seed"]
    assert list(runs)[-4:] == ["noise_multiplier", "sample_rate", "planned_steps", "note"]
    metrics = ("claimed_epsilon", "audited_epsilon", "test_accuracy")
    columns = [metric + end for metric in metrics for end in ("", "_low", "_high")]
    assert list(means) == ["format_version", "runs", EPSILON, "violations", *columns]


def test_the_figure_puts_numbers_where_they_belong():
    grid()
    epsilon, accuracy = drawn()
    assert points(epsilon, "--") == [[1, 1, 2, 2, 8, 8]]
    assert points(epsilon, "-")[0] == pytest.approx([1, 0.2, 2, 0.4, 8, 1.6])
    assert points(accuracy, "-")[0] == pytest.approx([1, 53, 2, 54, 8, 60])
    bar = accuracy.collections[0].get_segments()[2]
    assert bar.ravel() == pytest.approx([8, 55.03, 8, 64.97], abs=0.01)
    assert (epsilon.get_xscale(), epsilon.get_ylim()[0]) == ("linear", 0)


def test_each_other_setting_gets_a_line():
    for epsilon in 1, 8:
        for rate in 0.001, 0.01, 0.1:
            store(f"sweep/{epsilon}-{rate}", {RATE: rate, EPSILON: epsilon}, audited=rate)
    by_default = drawn()[0]
    assert by_default.get_xlabel() == "Target ε"
    assert points(by_default, "-") == [[1, rate, 8, rate] for rate in (0.001, 0.01, 0.1)]
    by_rate = drawn(RATE)[0]
    assert (by_rate.get_xscale(), len(points(by_rate, "-"))) == ("log", 2)


def test_categories_are_not_joined():
    store("sweep/0", {"fault": "none"})
    store("sweep/1", {"fault": "noise_50"}, audited=2.5, **VIOLATION)
    axes = drawn()[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["noise_50", "none"]
    assert points(axes, "-") == points(axes, "--") == []
    rings = [line for line in axes.lines if line.get_fillstyle() == "none"]
    assert [ring.get_xydata().tolist() for ring in rings] == [[[0, 2.5]]]
    printed = fdp_report()
    assert "1 (fault=noise_50), finished: the noise is too small" in printed
    assert "A violation was found in 1 run." in printed


def test_a_run_without_noise_promises_nothing():
    store("sweep/0", {"privacy.noise_multiplier": 0}, claimed_epsilon=None)
    store("sweep/1", {"privacy.noise_multiplier": 1})
    fdp_report()
    assert r"0 & 1 & $\infty$ & 0.50" in Path("sweep/table.tex").read_text()


@pytest.mark.parametrize(
    ("sources", "word"),
    [
        (["target", "given"], "Promised"),
        (["accounted", "accounted"], "Accounted"),
        (["target", "accounted"], "Promised or accounted"),
    ],
)
def test_only_an_epsilon_that_was_stated_is_called_promised(sources, word):
    for number, source in enumerate(sources):
        store(f"sweep/{number}", {EPSILON: number + 1}, claim_source=source)
    assert f"{word} ε" in fdp_report()
    assert f"against {word.lower()} ε" in Path("sweep/report.html").read_text()


@pytest.fixture
def odd_sweep():
    for number, text in enumerate(TEXTS):
        store(f"sweep/{number}", {"model.name": text, "model.odd_key": number % 2})
    launch("sweep/<i>\n\\x", ["seed=1"], state="failed", error="=<script>")
    fdp_report()


@pytest.mark.filterwarnings("error")
def test_text_stays_text_in_the_spreadsheet_and_the_page(odd_sweep):
    cells = [row["model.name"] for row in table()[:-1]]
    assert cells == ["'=1+1", "'@SUM(A1)", *TEXTS[2:]]
    assert table()[-1]["note"] == "'=<script>"
    page = Page("sweep/report.html")
    assert not page.tags & {"b", "i", "script"}
    assert set(page.texts) >= {*TEXTS, "=<script>"}


def test_latex_gets_no_command_from_the_user():
    assert escape("a_b & 5% #{$}") == r"a\_b \& 5\% \#\{\$\}"
    assert escape("\\x^^5c~\n\n--") == (
        r"\textbackslash{}x\textasciicircum{}\textasciicircum{}5c\textasciitilde{}  -{}-"
    )


@needs_tex
def test_text_stays_text_in_a_paper(odd_sweep):
    text = compiled().split("Figure 1")[0]
    for part in ("=1+1", "<b>bold</b>", r"\input{missing} 100%", "[1,2]", "(a) x--y", "U+6570"):
        assert part in text


@needs_tex
def test_a_long_table_goes_over_pages():
    grid(epsilons=range(1, 81), seeds=[0])
    fdp_report()
    text = compiled()
    assert "80.00" in text
    assert text.count("Runs") > 1


def test_nothing_of_the_users_is_overwritten():
    grid(epsilons=[1])
    own = dict.fromkeys(("table.csv", "table.tex", "figure.pdf", "report.html"), b"mine")
    for name, content in own.items():
        Path("sweep", name).write_bytes(content)
    assert "fdp_results" in fdp_report()
    assert files("sweep") == own
    assert Page("sweep/fdp_results/report.html").links[0] == "../0/report.html"


def test_an_earlier_report_is_kept_unless_it_is_the_same():
    grid(epsilons=[1])
    fdp_report()
    first = files("sweep")
    fdp_report()
    assert not Path("sweep/earlier_results").exists()
    grid(epsilons=[1, 2])
    fdp_report()
    assert files("sweep/earlier_results/1") == first
    assert len(table()) == 6


def test_the_command_leaves_the_sweep_alone_on_request_and_imports_no_torch():
    grid(epsilons=[1])
    command = ["-X", "importtime", "-m", "fdp_torch.cli.report", "sweep", "--output-dir", "paper"]
    done = subprocess.run([sys.executable, *command], capture_output=True, check=True)
    imported = {line.split(b"|")[-1].strip() for line in done.stderr.splitlines()}
    assert b"matplotlib" in imported
    assert b"torch" not in imported
    assert (files("sweep"), len(files("paper"))) == ({}, 6)


@pytest.mark.parametrize(
    ("bound", "printed"), [(0.999, "0.99"), (0.29, "0.29"), (0.0042, "0.0042")]
)
def test_a_printed_bound_still_holds(bound, printed):
    store("sweep/0", {}, audited=bound)
    fdp_report()
    assert f"& {printed} &" in Path("sweep/table.tex").read_text()
