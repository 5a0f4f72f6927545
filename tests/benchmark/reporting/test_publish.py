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
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.running.output import csvfile
from gossipleak.defenses.ternary import Ternary
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.rules.algorithm import DEFENSES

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
    assert about["format_version"] == 4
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
            lambda text: text.replace('"format_version": 4', '"format_version": 99'),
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
    assert page.index("<h1>") < page.index("<img") < page.index('id="grid"') < page.index('id="leaderboard"')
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


def test_people_read_prose_names_with_every_swept_value_even_without_the_plug_in(run, cli, monkeypatch):
    mine = gossipleak.register(type(Ternary)("Mine", (Ternary,), {"name": "mine", "__module__": __name__}))
    defenses = [
        "gaussian",
        {"name": "ternary", "local": {"name": "gaussian", "epsilon": 3}},
        {"name": mine.name, "a1": [10, 3]},
    ]
    attacks = [{"name": "analytic", "round": [0, 1]}]
    suite = {"defenses": defenses, "attacks": attacks, "network.start": ["public", "private"], "trials": 1}
    results = run(suite | {"training.rounds": 4})
    monkeypatch.delitem(DEFENSES.classes, "mine")
    printed = cli("report", "out", "--out", "copy").stdout
    assert max(map(len, printed.splitlines())) <= 100
    names = [
        "D-PSGD (no defense)",
        "DP-SGD, noise 1",
        "ternary over DP-SGD, epsilon 3",
        "mine, r = 2, a1 = 10",
    ]
    for file in ("summary.md", "summary.tex", "report.html"):
        text = Path("copy", file).read_text()
        assert all(name in text for name in [*names, "analytic, round 0", "public start"])
        assert "a1=3" not in text.partition("Reproduce it")[0]
        assert "mean image of the true class" in text
    assert set(results.summary["options"]) == {"", "local=gaussian(epsilon=3)", "a1=3"}
    assert {"dpsgd", "gaussian"} < set(results.summary["defense"])


def test_no_attack_is_said_to_read_more_rounds_than_were_trained(run):
    text = (run({"attacks": [{"name": "tracking", "rounds": [10, 300]}]}).folder / "summary.md").read_text()
    assert {"tracking, first 10 rounds", "tracking, all rounds"} == set(
        re.findall(r"tracking, [\w ]+s", text)
    )
    assert "trained 30 rounds" in text


def test_no_leak_found_comes_with_its_bound_and_notes_show_in_every_format(run, cli):
    results = run({"defenses": ["ternary", "zip-dl"], "trials": 16, "training.rounds": 60})
    row = results.summary.set_index("defense").loc["ternary"]
    assert row["verdict"] == "no leak found"
    texts = [Path("out", name).read_text() for name in ("summary.md", "summary.tex", "report.html")]
    for text in [*texts, cli("report", "out").stdout]:
        assert f"{row['leak_bound']:.3f}" in text
        assert "this attack re-identified less than" in text
        assert "Zip-DL" in text


@pytest.mark.parametrize("thresholds", [[2], [2, 3, 4, 5]])
def test_a_card_suite_ends_in_one_screen(suite_file, cli, thresholds):
    ordinary = {"victim.images": 100, "training.split": ["even", "by-label"], "attacks": ["span"]}
    suite = {
        "card": True,
        "beside": ["dpsgd", "gaussian"],
        "defenses": [{"name": "ternary", "r": thresholds}],
    }
    suite |= {"threats": ["eavesdropper", "curious"], "trials": 1, "training.rounds": 4, "data.resize": 8}
    lines = cli(
        "run", suite_file(suite | {"parts": [{}, ordinary]}), "--out", "out", "--jobs", 1
    ).stdout.splitlines()
    assert lines[0].startswith("Report card: ternary, r = 2")
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 100
    assert "more than 4 rounds; colluders; active adversaries" in " ".join(lines)
    rows = [line.strip("| ").split(" | ") for line in Path("out/card.md").read_text().splitlines()]
    card = {name: cells for name, *cells in rows}
    summary = gossipleak.load("out").summary
    small = summary.query("victim_images == 1 and defense == 'dpsgd'")
    uneven = summary.query("setting == 'split=by-label' and r == 2")
    assert card["Small victim: images re-identified"][-2] == f"{small['reidentified'].max():.0%}" == "100%"
    assert card["Small victim: images re-identified"][0].endswith("?")  # one trial rules nothing out
    assert card["Accuracy, uneven data"][0] == f"{uneven['accuracy'].iloc[0]:.1%}"
    assert card["Epsilon, add or remove"][:-1] == ["none"] * (len(thresholds) + 1)
    page = Path("out/report.html").read_text()
    assert page.index('id="card"') < page.index('id="finding"')


def test_the_small_quick_suite_promises_no_lenet():
    assert "LeNet" in reader.load("quick", {}).description
    assert "LeNet" not in reader.load("quick", {}, small=True).description
