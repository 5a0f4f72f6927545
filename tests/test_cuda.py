"""What only a GPU can show. With none, these tests are skipped."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import gossipleak
from gossipleak.gossip.network.precision import Int8

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

DRAWING = """
import torch
import gossipleak


@gossipleak.register
class Drawing(gossipleak.Attack):
    name = "drawing"

    def reconstruct(self, view):
        return torch.rand(1, *view.model.shape, device=view.model.device)
"""


@pytest.mark.parametrize("model", ["mlp", "lenet"])
def test_a_short_run_gives_the_table_of_the_cpu(run, model):
    suite = {
        "model": model,
        "training.rounds": 5,
        "defenses": ["dpsgd", "ternary", "gaussian", "choco-topk", {"name": "dpsgd", "wire": "int8"}],
        "attacks": ["gradient"],
    }
    ours, theirs = (run(suite, device, device=device).tables["gradient_trials"] for device in ("cuda", "cpu"))
    assert set(ours["status"]) == {"ok"}
    assert np.allclose(ours["gradient_error"], theirs["gradient_error"], rtol=0.01, atol=1e-3)


def test_int8_rounds_to_the_very_values_that_the_cpu_decodes():
    values = torch.randn(3, 5000, generator=torch.Generator().manual_seed(0))
    code = Int8((4000, 1000))
    assert torch.equal(code.round(values.cuda()).cpu(), code.round(values))


def test_a_run_repeats_with_any_jobs_even_if_a_plug_in_draws_on_the_gpu(run):
    Path("drawing.py").write_text(DRAWING)
    suite = {"model": "lenet", "attacks": ["drawing", {"name": "dlg", "iterations": 3, "restarts": 0}]}
    one, two = (run(suite, f"out{jobs}", plugins=["drawing.py"], device="cuda", jobs=jobs) for jobs in (1, 2))
    assert set(one.trials["status"]) == {"ok"}
    pd.testing.assert_frame_equal(*(x.trials.drop(columns="seconds") for x in (one, two)), check_exact=True)


def test_the_files_that_new_writes_run(cli):
    assert [cli("new", kind, f"my-{kind}").returncode for kind in ("attack", "defense")] == [0, 0]
    words = ["run", "--small", "--plugin", "my-attack.py", "--plugin", "my-defense.py", "--device", "cuda"]
    assert cli(*words, "--dry-run").returncode == 0
    assert cli(*words).returncode == 0


@pytest.mark.parametrize("name", ["cosine_attack", "dithered_defense", "edge_metric", "learned_attack"])
def test_the_examples_run(cli, root, name):
    words = ["run", "--small", "--plugin", root / f"examples/{name}.py", "--device", "cuda"]
    shorter = ["--set", "network.start=fixed", "--set", "training.rounds=10", "--set", "trials=1"]
    assert cli(*words, *shorter).returncode == 0


@pytest.mark.parametrize(("trained", "attacked"), [("cuda", "cuda"), ("cuda", "cpu"), ("cpu", "cuda")])
def test_a_run_is_recorded_on_one_device_and_attacked_on_another(loop, trained, attacked):
    image, label = (part.to(trained) for part in loop().shard(0))
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 6, 3, 1, 1), nn.BatchNorm2d(6), nn.Sigmoid(), nn.Flatten(), nn.Linear(6 * 196, 10)
    model = nn.Sequential(*layers).to(trained).eval()
    agents = [copy.deepcopy(model), copy.deepcopy(model)]
    rule = {"defense": "train-then-average", "options": {"eta": 0.01}}
    with gossipleak.Recorder("run.transcript", model, shape=(1, 14, 14), graph=[[0, 1]], **rule) as tap:
        for k in range(3):
            for number, agent in enumerate(agents):
                agent.zero_grad()
                nn.functional.cross_entropy(agent(image.roll(number, 2)), label).backward()
                torch.optim.SGD(agent.parameters(), lr=0.01).step()
                tap.record(k, number, agent.state_dict())
            one, other = (agent.state_dict() for agent in agents)
            average = {name: (one[name] + other[name]) / 2 for name in one}
            for agent in agents:
                agent.load_state_dict(average)
    guess = gossipleak.attack(gossipleak.view("run.transcript", model=model, device=attacked))
    assert gossipleak.score(image, guess)["ssim"] > 0.9
    assert {weight.device.type for weight in model.parameters()} == {trained}
