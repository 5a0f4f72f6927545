import csv
import itertools
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import gossipleak
from gossipleak.attacks.analytic import Analytic
from gossipleak.benchmark import road
from gossipleak.benchmark.reporting import cells, latex
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.defenses.ternary import Ternary
from gossipleak.gossip.errors import InputError

ROOT = Path(__file__).parents[4]


DLG, FIXTURES = ROOT / "results/paper-dlg", ROOT / "tests/fixtures"


CONTROL = "D-PSGD (no defense)"


needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.fixture(scope="module")
def dlg():
    return gossipleak.load(DLG)


def drawn(figure):
    return {line.get_label(): line for axes in figure.axes for line in axes.lines}


def compiled(*files):
    """The log of an article that holds each file in a table."""
    tables = "".join(rf"\begin{{table}}\input{{{file}}}\end{{table}}\clearpage" for file in files)
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    )
    words = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
    return done.stdout


def test_a_table_holds_the_stored_values_and_their_intervals(dlg):
    frame = dlg.table("defense,r", "attack", ["mse", "ssim"], {"model": "LeNet"})
    stored = pd.read_csv(DLG / "summary.csv").query("model == 'lenet' and defense == 'ternary'")
    assert frame.index[0][0] == CONTROL
    assert frame.loc["ternary"].index.tolist() == stored["r"].tolist()
    for column in ("mse", "ssim", "ssim_low", "mse_high"):
        assert frame.loc["ternary"]["dlg", column].tolist() == pytest.approx(stored[column].tolist(), 1e-5)


def test_trials_are_averaged_with_students_interval_and_a_note(dlg):
    where = {"model": "lenet", "defense": "ternary", "r": 5}
    (row,) = dlg.table("defense", values="trials.psnr", where=where, out="t.md").itertuples()
    trials = pd.read_csv(DLG / "trials.csv").query("model == 'lenet' and r == 5")["psnr"]
    expected = stats.t.interval(0.95, len(trials) - 1, trials.mean(), trials.sem())
    assert (row.psnr, row.psnr_low, row.psnr_high) == pytest.approx((trials.mean(), *expected))
    assert f"Means over the {len(trials)} trials" in Path("t.md").read_text()


def test_rows_that_differ_are_never_mixed_and_the_advice_works(run):
    results = run({"training.batch_size": [4, 8], "victim.images": 8, "trials": 1, "training.rounds": 3})
    for order in (
        lambda **x: results.table("defense", values="ssim", **x),
        lambda **x: results.plot("r", "ssim", "attack", **x),
    ):
        with pytest.raises(InputError, match=r"differ in training.batch_size \(4, 8\)") as refusal:
            order()
        order(where=dict([re.search(r"--where (\S+)=(\d+)", str(refusal.value)).groups()]))
    assert results.table("defense", "batch_size", "ssim").shape[0] == 2


def test_two_models_never_share_a_table_unnamed(dlg):
    with pytest.raises(InputError, match=r"model \(lenet, paper-cnn\)"):
        dlg.table("defense,r", "attack", "ssim")


def test_a_condition_takes_aliases_and_lists_and_spares_rows_without_its_key(dlg, cli):
    frame = dlg.table("defense", values="ssim", where={"model": "lenet", "r": [2, 10.0]})
    assert frame.index.tolist() == [CONTROL, "unquantized", "ternary, r = 2", "ternary, r = 10"]
    flags = "--rows defense --values ssim --where model=lenet --where defense=D-PSGD,ternary --where r=50"
    assert cli("table", DLG, *flags.split(), "--out", "t.csv").returncode == 0
    assert pd.read_csv("t.csv")["defense"].tolist() == [CONTROL, "ternary, r = 50"]


def test_options_of_defenses_and_attacks_are_keys_with_their_defaults(run):
    defenses = [{"name": "gaussian", "epsilon": [1, 3]}, {"name": "dpsgd", "wire": "float16"}]
    attacks = [{"name": "analytic", "round": [0, 1]}]
    results = run({"defenses": defenses, "attacks": attacks, "trials": 1, "training.rounds": 3})
    frame = results.table("defense,epsilon,wire", "attack.round", "mse")
    assert [(name, wire) for name, _, wire in frame.index] == [
        *((CONTROL, ""), ("DP-SGD", ""), ("DP-SGD", ""), ("D-PSGD", "float16"))
    ]
    stored = results.summary.query("options == 'epsilon=3'")["mse"].tolist()
    assert [frame[number, "mse"].iloc[2] for number in "01"] == stored


def test_a_figure_without_a_verdict_is_marked_in_every_format(run):
    results = run({"trials": 1, "training.rounds": 60})
    assert results.summary["verdict"].tolist() == ["leaks", "no verdict"]
    for name in ("t.md", "t.tex", "t.html"):
        frame = results.table("defense", values="ssim,accuracy", out=name)
        assert re.findall(r"\d\?", Path(name).read_text()) == [f"{results.summary['ssim'][1]:.3f}?"[-2:]]
        assert "does not show privacy" in Path(name).read_text()
    assert frame["ssim_verdict"].tolist() == ["leaks", "no verdict"]
    assert list(drawn(results.plot("r", "ssim"))["no verdict"].get_xdata()) == [2]


def test_a_defense_that_leaks_and_does_not_learn_is_marked(run):
    results = run({"defenses": [{"name": "pruning", "keep": 1, "eta": 0.001}], "training.rounds": 60})
    pruned = results.summary.iloc[-1]
    assert (pruned["verdict"], "does not learn" in pruned["note"]) == ("leaks", True)
    results.table(out="t.md")
    assert f"{pruned['ssim']:.3f}*" in Path("t.md").read_text().replace("\\", "")
    assert "the defense does not learn" in Path("t.md").read_text()
    assert "no verdict, or does not learn" in drawn(results.plot("accuracy", "ssim"))
    assert "does not learn" in drawn(results.plot("defense", "ssim"))


def test_a_value_can_be_asked_for_by_its_printed_heading(dlg):
    by_heading = dlg.table(values="re-id,acc.")
    assert by_heading.equals(dlg.table(values="reidentified,accuracy"))


def test_an_attack_that_gave_no_value_is_named_and_not_passed_over(run):
    results = run({"defenses": ["alone"], "trials": 1, "training.rounds": 3})
    assert results.table("defense", values="ssim", out="t.md").index.tolist() == [CONTROL]
    assert "privacy is not shown, in some rows of alone" in Path("t.md").read_text()


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("v*-*")), ids=lambda folder: folder.name)
def test_every_released_format_has_a_headline_table_and_figure(folder):
    results = gossipleak.load(folder)
    assert results.table().select_dtypes("number").notna().any(axis=None)
    assert results.plot().axes[0].lines


def test_several_folders_stand_side_by_side(cli):
    folders = FIXTURES / "v1-attack", FIXTURES / "v2-attack"
    frame = gossipleak.load(*folders).table("defense", "run", "ssim")
    for folder in folders:
        assert (
            frame[folder.name, "ssim"].dropna().tolist() == gossipleak.load(folder).summary["ssim"].tolist()
        )
    assert "differ in run" in cli("table", *folders, "--rows", "defense", "--values", "ssim").stderr
    for name, start in (("f.svg", b"<?xml"), ("f.pdf", b"%PDF"), ("f.png", b"\x89PNG")):
        assert (
            cli("plot", *folders, "--x", "run", "--y", "ssim", "--by", "attack", "--out", name).returncode
            == 0
        )
        assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("table --rows defnse", "Did you mean 'defense'"),
        ("table --values sim", "Did you mean 'ssim'"),
        ("table --values trails.ssim", "Did you mean 'trials'"),
        ("table --where defense=pruning", "Choose from: dpsgd, ternary"),
        ("table --values epsilon", "No row"),
        ("table --values trials.ssim --where verdict=leaks", "No row"),
        ("table --out t.docx", ".tex, .md, .html or .csv"),
        ("table --out copy/trials.csv", "belongs to the results"),
        ("plot --y verdict", "is text"),
        ("plot --x r,rounds", "takes one name"),
        ("plot --out f.tex", ".pdf, .svg or .png"),
    ],
)
def test_a_bad_order_is_refused_with_its_fix(cli, words, message):
    shutil.copytree(FIXTURES / "v2-attack", "copy")
    command, *flags = words.split()
    done = cli(command, "copy", *flags)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_users_text_stays_text(run):
    names = ["=1+1", r"<b>_$\bad{ | & 漢 $"]
    for name, base in zip(names, (Ternary, Analytic)):
        gossipleak.register(type(base)("Named", (base,), {"name": name, "__module__": __name__}))
    results = run({"defenses": names[:1], "attacks": names[1:], "trials": 1, "training.rounds": 3})
    for rows, columns in itertools.permutations(["defense", "attack"]):
        for ending in ("csv", "html", "md", "tex"):
            results.table(rows, columns, "ssim,mse", out=f"{rows}.{ending}")
        lines = Path(f"{rows}.csv").read_text().splitlines()
        assert not any(cell.startswith("=") for row in csv.reader(lines) for cell in row)
        assert "<b>" not in Path(f"{rows}.html").read_text() + Path(f"{rows}.md").read_text()
    results.plot("attack", "ssim", out="f.pdf")
    if shutil.which("pdflatex"):
        compiled("defense.tex", "attack.tex")


@needs_latex
def test_the_default_tables_fit_the_width_of_a_page(dlg):
    dlg.table("defense,r", "attack", "mse,ssim", {"model": "lenet"}, "ordered.tex")
    for folder in (DLG, *FIXTURES.glob("v2-*"), ROOT / "results/paper-convex"):
        for table in road.presented(Stored.load(folder), folder).report.tables:
            Path(f"{folder.name}-{table.name}.tex").write_text(latex.table(cells.brief(table)))
    assert r"Overfull \hbox" not in compiled(*Path().glob("*.tex"))


def test_a_scene_heads_its_rows_once_however_the_suite_orders_them(run):
    results = run({"attacks": ["analytic"], "defenses": ["ternary"], "threats": ["eavesdropper", "curious"]})
    summary, *_ = road.presented(Stored.load(results.folder), results.folder).report.tables
    sections = cells.brief(summary).sections
    assert [len(list(rows)) for _, rows in itertools.groupby(sections)] == [2, 2]
