import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import gossipleak

live = pytest.mark.skipif(not importlib.util.find_spec("decentralizepy"), reason="needs decentralizepy")


@pytest.fixture
def recorded(root):
    return root / "tests/fixtures/decentralizepy"


def test_a_recording_of_real_nodes_fits_the_rule_that_the_adapter_declared(recorded):
    view = gossipleak.view(recorded, model=f"{recorded}/model.py:build", victim=2)
    assert (view.defense.name, view.defense.eta, view.training.local_steps) == ("train-then-average", 0.01, 3)
    assert view.fit.causes == ()
    assert "anything" not in str(view.fit.untested)


def test_a_real_nodes_image_is_recovered_through_three_local_steps(cli, recorded):
    done = cli("attack", recorded, "--model", f"{recorded}/model.py:build", "--truth", recorded / "truth.npy")
    guess = np.load("runs/decentralizepy-tracking/guess.npz")["guess"]
    assert gossipleak.score(np.load(recorded / "truth.npy"), guess)["ssim"] >= 0.9
    assert "Verdict: leaks" in done.stdout


def train(root, run, folder, *words):
    Path(folder).mkdir()
    for agent in range(4):
        images, labels = run.shard(agent)
        np.savez(f"{folder}/{agent}.npz", images=images.numpy(), labels=labels.numpy())
    command = [sys.executable, "-m", "scripts.bench.loopback", Path(folder).absolute(), *words]
    return subprocess.run(command, cwd=root, check=True, timeout=300, capture_output=True, text=True)


@live
def test_live_nodes_give_away_most_of_their_images_and_train_as_if_unrecorded(root, loop, cli):
    for folder, flags in (("recorded", []), ("plain", ["--unrecorded"])):
        train(root, loop(images=60), folder, "mlp", "--rounds", "30", *flags)
    ours, theirs = (torch.load(f"{folder}/29_weight_1.pt") for folder in ("recorded", "plain"))
    assert all(torch.equal(ours[name], theirs[name]) for name in theirs)
    done = cli("attack", "recorded", "--model", "mlp", "--victim", 1, "--truth", "recorded/1.npz")
    assert done.stderr == ""
    assert int(done.stdout.partition("It rebuilt ")[2].split()[0]) > 45


@live
def test_live_nodes_warn_that_they_reset_their_momentum(root, loop):
    done = train(root, loop(), "run", "mlp", "--rounds", "2", "--momentum", "0.9")
    assert "--reset_optimizer 0" in done.stderr
    assert gossipleak.view("run", model="mlp").training.momentum == 0.9
