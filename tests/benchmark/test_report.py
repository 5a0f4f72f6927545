import csv
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gossipleak
from gossipleak.attacks.analytic import Analytic
from gossipleak.benchmark.reporting.figures import style
from gossipleak.benchmark.running.output import csvfile
from gossipleak.defenses.ternary import Ternary
from gossipleak.gossip.errors import InputError

NAMES = ["<b>a&b_%</b>", "=1+1", "../../escape", r"_$\bad{ | [x] é 漢 $"]
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
DRIVER = f"<script>{Path(__file__).with_name('drive_report.js').read_text()}</script>"


@pytest.fixture
def hostile(run):
    for name, base in zip(NAMES, (Ternary, Analytic, Analytic, Ternary)):
        gossipleak.register(
            type(base)("Named", (base,), {"name": name, "__module__": __name__, "__doc__": name})
        )
    return run(
        {"defenses": [NAMES[0], NAMES[3]], "attacks": NAMES[1:3], "description": NAMES[0]}, "deep/er/out"
    )


def test_the_folder_has_the_designs_files_and_columns(run):
    folder = run().folder
    trial = (
        "model defense r attack trial status mse psnr ssim reidentified floor_mse floor_ssim seconds images"
    )
    cell = (
        "model defense r attack trials mse ssim ssim_low ssim_high success_rate reidentified floor_ssim "
        "accuracy agent_accuracy bits_per_value delta_round delta_total verdict"
    )
    assert set(trial.split()) <= set(pd.read_csv(folder / "trials.csv"))
    assert set(cell.split()) <= set(pd.read_csv(folder / "summary.csv"))
    assert set(cell.split()) <= set((folder / "summary.md").read_text().split())
    about = json.loads((folder / "manifest.json").read_text())
    assert about["format_version"] == 1
    assert all(about[key] for key in ("suite", "versions", "hardware", "data_checksums", "command"))


def test_the_stated_command_reproduces_the_table(run, cli):
    words = json.loads((run().folder / "manifest.json").read_text())["command"].split()
    assert cli(*words[1:], "--out", "again", "--jobs", 1).returncode == 0
    assert Path("again/summary.csv").read_text() == Path("out/summary.csv").read_text()


def test_a_report_made_later_equals_the_first(run, cli):
    run()
    assert cli("report", "out", "--out", "copy").returncode == 0
    for name in ("summary.csv", "summary.tex", "leaderboard.md", "trials.csv", "report.html"):
        assert Path("copy", name).read_text() == Path("out", name).read_text()
    assert all(Path("copy", place).exists() for place in pd.read_csv("copy/trials.csv")["images"])


def test_two_runs_are_compared_side_by_side(run):
    first, second = run(out="a"), run({"seed": 1}, "b")
    both = gossipleak.report("a", "b", out="both").summary
    assert both["run"].tolist() == ["a", "a", "b", "b"]
    assert both["ssim"].tolist() == [*first.summary["ssim"], *second.summary["ssim"]]
    assert gossipleak.load("both").summary.equals(both)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("trials.csv", lambda text: text[:-40], "cut short"),
        ("trials.csv", lambda text: text.replace(",", ";"), "lacks the column"),
        ("manifest.json", lambda text: text[:50], "damaged"),
        (
            "manifest.json",
            lambda text: text.replace('"format_version": 1', '"format_version": 99'),
            "Upgrade",
        ),
    ],
)
def test_damaged_results_are_refused(run, name, change, message):
    path = run().folder / name
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=message):
        gossipleak.report("out")


@given(
    st.lists(
        st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0\r")), min_size=1, max_size=4
    )
)
def test_text_survives_a_csv_file_and_is_never_a_formula(names):
    text = csvfile.dumps(pd.DataFrame({"run": "", "attack": names, "ssim": -0.5}))
    assert csvfile.loads(text, ["attack", "ssim"], "")["attack"].tolist() == names
    assert not any(
        row[0].lstrip().startswith(tuple("=+-@")) for row in csv.reader(text.split("\n")[1:2]) if row
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_tables_compile_with_hostile_names(hostile):
    inputs = "\n\n".join(rf"\input{{{hostile.folder}/{name}}}" for name in ("summary.tex", "leaderboard.tex"))
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{inputs}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.figures
def test_hostile_names_stay_text_and_the_page_works_in_a_browser(hostile, tmp_path):
    folder = hostile.folder
    assert all(folder in path.parents for path in Path().rglob("*") if path.is_file())
    assert set(gossipleak.load(folder).summary["attack"]) == set(NAMES[1:3])
    assert ",'=1+1," in (folder / "summary.csv").read_text()
    assert r"&lt;b&gt;a&amp;b\_%&lt;/b&gt;" in (folder / "summary.md").read_text()
    assert (
        {path.stem for path in folder.glob("figures/*.png")}
        == {path.stem for path in folder.glob("figures/*.pdf")}
        != set()
    )
    page = (folder / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert page.index("Verdicts") < page.index('id="leaderboard"') < page.index('id="gallery"')
    if not CHROMIUM:
        pytest.skip("Chromium is not installed")
    Path("driven.html").write_text(page.replace("</body>", DRIVER + "</body>"))
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    dom = subprocess.run(
        [CHROMIUM, *flags, "--dump-dom", (tmp_path / "driven.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    found = json.loads(re.search("FOUND(.*)END", dom)[1])
    assert found["sorted"][0] == sorted(found["sorted"][0]) == found["sorted"][1][::-1] != found["sorted"][1]
    assert found["shown"] == [6, 3, 2, 1]
    assert (found["broken"], found["injected"], found["width"]) == (0, False, 360)


@pytest.mark.figures
def test_each_sweep_gets_its_figure(run):
    attacks = [{"name": "dlg", "iterations": 10}, {"name": "tracking", "rounds": [5, 30]}]
    parts = [
        {"defenses": [{"name": "ternary", "r": [2, 5]}], "attacks": attacks},
        {"victim.images": 2, "attacks": [attacks[0], "membership"]},
    ]
    folder = run({"parts": parts, "training.checkpoints": 2, "trials": 2}).folder
    kinds = {path.stem.split("-")[0] for path in folder.glob("figures/*.png")}
    assert kinds == {
        *(
            "overview",
            "reconstructions",
            "mse_vs_iteration",
            "mse_vs_r",
            "ssim_vs_r",
            "accuracy_vs_leakage",
            "frontier",
            "membership",
        ),
        *(
            "ssim_vs_rounds",
            "reidentified_vs_rounds",
            "ssim_vs_images",
            "reidentified_vs_images",
            "learning_accuracy",
            "learning_loss",
        ),
    }


def test_built_in_defenses_have_colours_of_their_own():
    from gossipleak.gossip.algorithm import DEFENSES

    assert len({style.colour(name) for name in [*DEFENSES.classes, "a plug-in"]}) == len(DEFENSES.classes) + 1


@pytest.mark.parametrize("values", [(0.02, 0.09), (0.031, 0.052), (0.03, 0.3)])
def test_a_short_log_axis_still_has_numbers(values):
    axes = style.panel("", "x", "y", log_y=True)
    axes.plot(values)
    style.picture("kind", "", "", axes)
    low, high = axes.get_ylim()
    assert sum(low <= tick <= high for tick in axes.get_yticks()) >= 2
