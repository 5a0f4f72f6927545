"""Training loops as people write them, under the Flower mod's watch. Opacus is the real one."""

import inspect
import os
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
pytest.importorskip("flwr")

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.supercore.task_identity import TaskIdentity

import gossipleak
from gossipleak.adapters.flower import RecordingMod
from gossipleak.benchmark.inputs.data import sources
from gossipleak.benchmark.training.transcript.parts import Parts

ROUNDS = 7


def mlp():
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10))


def epoch(model, x, y, k=0, lr=0.05, micro=16, reduction="mean", after=lambda model: None, **loss):
    optimizer = torch.optim.SGD(model.parameters(), lr=lr)
    for rows in torch.randperm(len(y)).split(16):
        optimizer.zero_grad()
        for few in rows.split(micro):
            (cross_entropy(model(x[few]), y[few], reduction=reduction, **loss) * micro / 16).backward()
        after(model)
        optimizer.step()


def with_closure(model, x, y, k):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    for rows in torch.randperm(len(y)).split(16):
        optimizer.zero_grad()
        optimizer.step(lambda rows=rows: cross_entropy(model(x[rows]), y[rows]).backward())


@pytest.fixture
def client(monkeypatch):
    """Runs one client of 48 images, and returns the warnings."""
    for name in ("_task_id", "_run_id", "_node_id"):
        monkeypatch.setattr(TaskIdentity, name, 1, raising=False)
    held = sources.load("mnist-sample").train.examples(np.arange(0, 48 * 41, 41))
    x, y = held.images, held.labels

    def client(train, reported=48, rounds=ROUNDS, run_id=1):
        def answer(message, context):
            model = mlp()
            model.load_state_dict(message.content["arrays"].to_torch_state_dict())
            train(model, x, y, k)
            content = {
                "arrays": ArrayRecord(model.state_dict()),
                "n": MetricRecord({"num-examples": reported}),
            }
            return Message(RecordDict(content), reply_to=message)

        torch.manual_seed(0)
        app, arrays = ClientApp(mods=[RecordingMod("run")]), ArrayRecord(mlp().state_dict())
        app.train()(answer)
        node = Context(run_id, 10, {"partition-id": 0}, RecordDict(), {})
        with warnings.catch_warnings(record=True, action="always") as caught:
            for k in range(rounds):  # noqa: B007
                message = Message(RecordDict({"arrays": arrays}), dst_node_id=10, message_type="train")
                arrays = app(message, node).content["arrays"]
        return " ".join(str(one.message) for one in caught)

    client.images = x
    return client


def trainings():
    return list(Parts([Path("run/0.transcript")]).training(0).values())


LOOPS = {
    "plain": (epoch, 0.05),
    "accumulation": (lambda *given: epoch(*given, micro=4), 0.05),
    "a summed loss": (lambda *given: epoch(*given, lr=0.003, reduction="sum"), 0.048),
    "a warm-up from 0": (lambda *given: epoch(*given, lr=0.05 * min(1, given[3] / 2)), 0.05),
    "a validation pass": (lambda *given: epoch(*given, after=lambda model: model(given[1][:5])), 0.05),
    "a closure": (with_closure, 0.05),
    "torch.compile": (lambda model, *rest: epoch(torch.compile(model, backend="eager"), *rest), 0.05),
}


@pytest.mark.parametrize("kind", ["Adam", "AdamW"])
def test_adam_and_adamw_are_told_apart(client, kind):
    def train(model, x, y, k):
        optimizer = getattr(torch.optim, kind)(model.parameters(), weight_decay=0.01)
        cross_entropy(model(x), y).backward()
        optimizer.step()

    assert "understate" not in client(train, rounds=2)
    training = gossipleak.view("run", model=mlp()).training
    assert (training.optimizer, training.weight_decay, training.reset_optimizer) == (kind.lower(), 0.01, True)


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_is_recorded_as_it_ran_and_gives_its_images_away(client, name):
    train, step = LOOPS[name]
    assert "understate" not in client(train)
    assert trainings()[-1].batch_size == 16
    assert trainings()[-1].step_sizes == pytest.approx([step] * 3)
    guess = torch.as_tensor(gossipleak.attack(gossipleak.view("run", model=mlp())))
    misses = torch.cdist(client.images.flatten(1), guess.flatten(1)).min(1).values
    assert (misses < 0.5).sum() >= 34


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"label_smoothing": 0.1}, "label smoothing"),
        ({"after": lambda model: nn.utils.clip_grad_norm_(model.parameters(), 0.01)}, "clipping"),
    ],
)
def test_what_cannot_be_recorded_is_named(client, options, cause):
    assert cause in client(lambda *given: epoch(*given, **options), rounds=1)
    assert cause in trainings()[0].notes[0]


def test_mixed_precision_is_named(client):
    assert "mixed precision" in client(torch.autocast("cpu", torch.bfloat16)(epoch), rounds=1)


def test_a_client_that_counts_its_batches_is_recorded_with_its_images(client):
    assert "may count its batches" in client(epoch, reported=3, rounds=1)
    assert gossipleak.view("run/0.transcript", model=mlp()).images == 48


def test_an_epoch_of_over_a_thousand_steps_is_recorded(client):
    client(lambda model, x, y, k: epoch(model, x.repeat(340, 1, 1, 1), y.repeat(340)), rounds=1)
    assert len(trainings()[0].step_sizes) == 1020


def test_a_second_run_on_the_same_node_keeps_the_first(client, caplog):
    client(epoch, rounds=2)
    first = Path("run/0.transcript").read_bytes()
    client(epoch, rounds=1, run_id=2)
    assert "earlier recording" in caplog.text
    assert Path("run/0.transcript.1").read_bytes() == first
    assert len(trainings()) == 1


def test_an_opacus_client_is_recorded_as_dp_sgd_with_opacuss_epsilon(client, cli):
    engine = pytest.importorskip("opacus").PrivacyEngine(accountant="prv")

    def private(model, x, y, k):
        model, optimizer, loader = engine.make_private(
            module=model,
            optimizer=torch.optim.SGD(model.parameters(), lr=0.05),
            data_loader=torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 16),
            noise_multiplier=1.3,
            max_grad_norm=0.7,
        )
        for images, labels in loader:
            optimizer.zero_grad()
            cross_entropy(model(images), labels).backward()
            optimizer.step()

    client(private)
    assert [(one.clip, one.noise, one.batch_size) for one in trainings()] == [(0.7, 1.3, 16)] * ROUNDS
    Path("models.py").write_text(f"from torch import nn\n{inspect.getsource(mlp)}")
    told = cli("attack", "run", "--model", "models.py:mlp", "--attack", "analytic")
    ours = float(re.search(r"epsilon\D*([\d.]+\d)", told.stdout + told.stderr)[1])
    assert ours == pytest.approx(engine.get_epsilon(1e-5), rel=0.01)
