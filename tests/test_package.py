import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import gossipleak

RELEASED = """
Attack Batch Defense Draws Estimate ExampleBound Examples Floats Guess InputError Inversion Levels
MembershipAttack Message Recorder Results Round Signs Sparse Unsupported View attack audit check_attack
check_defense load register report run score simulate view"""


def test_every_released_name_is_still_there_and_documented(root):
    assert sorted(gossipleak.__all__) == sorted([*RELEASED.split(), "Agents", "Algorithm", "Exposure"])
    manual = (root / "docs/api.md").read_text("utf-8")
    assert [
        name for name in gossipleak.__all__ if not getattr(gossipleak, name) or f"`{name}" not in manual
    ] == []


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gossipleak", "--help"], capture_output=True, text=True
    )
    assert "audit" in done.stdout
    assert "torch" not in done.stderr


def test_a_wheel_runs_in_an_empty_folder(root, suite_file, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist"],
        cwd=root,
        check=True,
    )
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    script = """import sys, gossipleak.__main__ as command, gossipleak.benchmark as benchmark
assert "site" in benchmark.__file__.split("/")[-4:]
sys.exit(command.main(["new", "defense", "mine"]) or command.main(sys.argv[1:]))"""
    words = ["run", "paper-convex", "--small", "--set", "training.rounds=20", "--plugin", "mine.py"]
    script = f"import sys; sys.path.insert(0, {str(tmp_path / 'site')!r})\n{script}"
    subprocess.run([sys.executable, "-c", script, *words], check=True)
    assert "mine" in Path("runs/paper-convex/report.html").read_text("utf-8")
    assert Path("site/gossipleak/benchmark/inputs/data/mnist_sample.npz").exists()


def test_a_transcript_of_format_1_still_opens(root):
    view = gossipleak.view(root / "tests/fixtures/v1.transcript")
    assert (view.defense.name, view.defense.r, view.graph.agents, view.model.size) == ("ternary", 2, 3, 500)
    assert [[int(x.abs().sum()) for x in heard.messages.values()] for heard in view.stream()] == [
        [38, 36, 24],
        [46, 28, 20],
        [46, 36, 46],
    ]


@pytest.mark.parametrize(
    ("kind", "table", "column", "values"),
    [
        ("attack", "summary", "ssim", [0.954997, 0.0760185]),
        ("attack", "membership", "accuracy", [0.131, 0.133]),
        ("convex", "summary", "agent_error", [3.09819]),
        ("audit", "summary", "delta_estimate", [0.279, 0.454]),
    ],
)
def test_results_of_format_1_still_open_and_report(root, kind, table, column, values):
    results = gossipleak.report(root / "tests/fixtures" / f"v1-{kind}", out="out")
    assert results.tables[table][column].tolist() == pytest.approx(values, rel=1e-4)
    assert all(Path("out", place).exists() for place in results.trials.get("images", []))
