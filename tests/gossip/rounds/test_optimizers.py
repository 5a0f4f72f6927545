import pytest
import torch

from gossipleak.benchmark.inputs import planning
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.training.transcript.layout import Header
from gossipleak.gossip.rounds.local_training import LocalTraining, Optimizer

TORCHS = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}


@pytest.mark.parametrize("resets", [False, True])
@pytest.mark.parametrize("kind", TORCHS)
def test_rounds_of_local_steps_are_those_of_torch(kind, resets):
    options = {"weight_decay": 0.3} | ({"momentum": 0.5} if kind == "sgd" else {})
    x = torch.linspace(-1, 2, 8)[None]
    ours = Optimizer.unused(
        LocalTraining(local_steps=3, optimizer=kind, reset_optimizer=resets, **options), x
    )
    weights = x.clone()
    for k in range(3):
        if resets or not k:
            theirs = TORCHS[kind]([weights], lr=0.1, **options)
        for _ in range(3):
            weights.grad = weights.sin()
            theirs.step()
        x = ours.train(x, 0.1, torch.sin, k)
    torch.testing.assert_close(x, weights)


def test_the_added_control_has_a_step_that_suits_each_optimizer():
    suite = {"defenses": ["average-updates"], "training.optimizer": ["sgd", "adam", "adamw"]}
    cells = planning.of(reader.load(suite, {})).cells
    steps = {
        one.world.setup.training.optimizer: one.defense.eta for one in cells if one.defense.name == "dpsgd"
    }
    assert steps == {"sgd": 0.1, "adam": 0.001, "adamw": 0.001}


@pytest.mark.parametrize(("rule", "resets"), [("served-client", True), ("dpsgd", False)])
def test_an_older_recording_of_a_flower_client_still_resets_its_optimizer(rule, resets):
    fields = {
        "model": "mlp",
        "shape": [1, 8, 8],
        "classes": 2,
        "size": 9,
        "batchnorm": "frozen",
        "options": {},
    }
    fields |= {"agents": 2, "links": [[0, 1, 1.0]], "batch_size": 1, "victim": 0, "images": 1}
    header = Header.parse(fields | {"defense": rule, "training": {"momentum": 0.9}}, "a header")
    assert (header.training.reset_optimizer, header.training.momentum) == (resets, 0.9)
