"""The rules that real systems run, against those systems or against plain loops."""

import os
import runpy
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import fft
from torch import nn

from gossipleak import Examples
from gossipleak.benchmark.inputs import planning
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.training import utility
from gossipleak.gossip.model import Model
from gossipleak.gossip.network.graph import Graph
from gossipleak.gossip.numerics.draws import Draws
from gossipleak.gossip.rounds.agents import Setting
from gossipleak.gossip.rounds.batches import Sampler, Shards
from gossipleak.gossip.rounds.local_training import LocalTraining
from gossipleak.gossip.rounds.run import Run
from gossipleak.gossip.rules.algorithm import DEFENSES

SCRIPT = Path(__file__).with_name("ddp_peers.py")
PEERS, STEPS, network = map(runpy.run_path(SCRIPT).get, ("PEERS", "STEPS", "network"))
MODEL = Model(network(), (1, 6, 6))
_generator = torch.Generator().manual_seed(0)
START = torch.randn(MODEL.size, generator=_generator) / 5
IMAGES = torch.rand(4, 8, 1, 6, 6, generator=_generator)
LABELS = torch.randint(4, (4, 8), generator=_generator)
PATH = Graph.metropolis(4, [(0, 1), (1, 2), (2, 3)])
RULES = ["average-gradients", "average-updates", "sign-sgd", "powersgd", "demo"]


def complete(agents):
    return Graph.metropolis(agents, combinations(range(agents), 2))


def begin(name, options, graph, **training):
    """Each agent uses all its eight images in every step."""
    data = Examples(IMAGES.flatten(0, 1), LABELS.flatten())
    shards = list(np.arange(8 * graph.agents).reshape(-1, 8))
    batches = Shards(MODEL, data, Sampler(shards, 8, "replacement", MODEL.size))
    start, draws = START.expand(graph.agents, 1, -1), Draws.seeded(graph.agents, 0)
    setting = Setting(graph, start, draws, batches, LocalTraining(**training), shapes=MODEL.layout.values())
    return Run(DEFENSES.build(name, options), setting)


def trained(*rule, **training):
    run = begin(*rule, **training)
    for k in range(STEPS):
        run.play(k)
    return run.agents.x


def gradient(weights, agent):
    module = MODEL.load(weights)
    nn.functional.cross_entropy(module(IMAGES[agent]), LABELS[agent]).backward()
    return [tensor.grad for tensor in module.parameters()]


@pytest.fixture(scope="module")
def ddp(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the peers are forked, and use Linux's name for the loopback")
    folder, agents = tmp_path_factory.mktemp("ddp"), begin("powersgd", {}, PATH).agents
    factored = {(1, 0): 9, (1, 2): 128, (1, 4): 16, (3, 2): 128}  # by rank and tensor, the columns
    first = {
        f"{rank} {place}": torch.randn(columns * rank, generator=agents.public("q", place))
        for (rank, place), columns in factored.items()
    }
    np.savez(folder / "given.npz", start=START, images=IMAGES, labels=LABELS, **first)
    no_gpu = os.environ | {"CUDA_VISIBLE_DEVICES": ""}  # beside one, torch's PowerSGD fails on CPU tensors
    subprocess.run([sys.executable, SCRIPT], cwd=folder, env=no_gpu, check=True)
    return {case: torch.from_numpy(x) for case, x in np.load(folder / "found.npz").items()}


@pytest.mark.parametrize(
    ("case", "name", "options", "training"),
    [
        ("sgd", "average-gradients", {}, {"momentum": 0.9, "weight_decay": 0.01}),
        ("adam", "average-gradients", {"eta": 0.01}, {"optimizer": "adam"}),
        ("rank 1", "powersgd", {"rank": 1}, {}),
        ("rank 3", "powersgd", {"rank": 3}, {"momentum": 0.9}),
    ],
)
def test_every_agent_ends_where_distributed_data_parallel_does(ddp, case, name, options, training):
    assert (ddp[case] - START).abs().max() > 0.03
    assert (trained(name, options, complete(PEERS), **training) - ddp[case]).abs().max() < 2e-5


def test_averaging_updates_is_averaging_models_on_a_complete_graph_only():
    def gap(graph):
        ends = [trained(name, {}, graph, local_steps=3) for name in ("average-updates", "train-then-average")]
        return (ends[0] - ends[1]).abs().max()

    assert gap(complete(4)) < 1e-6 < 0.01 < gap(PATH)


@pytest.mark.parametrize(("graph", "beta"), [(complete(4), 0.0), (complete(3), 0.9), (PATH, 0.0)])
def test_sign_sgd_matches_a_plain_loop_ties_included(graph, beta):
    agents = range(graph.agents)
    x, momentum = [START] * graph.agents, [0] * graph.agents
    for _ in range(STEPS):
        flat = [nn.utils.parameters_to_vector(gradient(x[i], i)) for i in agents]
        momentum = [beta * momentum[i] + (1 - beta) * flat[i] for i in agents]
        signs = [torch.where(v >= 0, 1, -1) for v in momentum]
        twelfths = [{j: round(12 * weight) for j, weight in graph.neighbours(i).items()} for i in agents]
        votes = [
            12 * signs[i] + sum(w * (signs[j] - signs[i]) for j, w in twelfths[i].items()) for i in agents
        ]
        x = [x[i] - 0.01 * votes[i].sign() for i in agents]
    assert torch.allclose(trained("sign-sgd", {"eta": 0.01, "beta": beta}, graph), torch.stack(x), atol=1e-6)


@pytest.mark.parametrize("graph", [complete(3), PATH])
def test_demo_matches_a_plain_loop_over_chunks(graph):
    agents, eta = range(graph.agents), 0.01
    chunks = [(4, 3), (1, 4), (4, 4), (1, 4), (4, 4), (1, 4)]  # of each tensor, with sides of at most 5
    x = START.repeat(graph.agents, 1)
    momenta = np.zeros(x.shape)
    for _ in range(STEPS):
        momenta = 0.9 * momenta + eta * np.stack(
            [nn.utils.parameters_to_vector(gradient(x[i], i)) for i in agents]
        )
        for places, (height, width) in zip(MODEL.split(torch.arange(MODEL.size)), chunks):
            matrix = places.reshape(len(places) if places.ndim > 1 else 1, -1)
            for chunk in (part.numpy() for band in matrix.split(height) for part in band.split(width, 1)):
                sent = [fft.dctn(momenta[i, chunk], norm="ortho") for i in agents]
                sent = [q * (abs(q) >= np.sort(abs(q), axis=None)[-2]) for q in sent]
                for i in agents:
                    momenta[i, chunk] -= fft.idctn(sent[i], norm="ortho")
                    heard = np.stack([sent[j] for j in (i, *graph.neighbours(i))])
                    mean = heard.sum(0) / (heard != 0).sum(0).clip(min=1)
                    x[i, chunk] -= eta * torch.from_numpy(fft.idctn(mean, norm="ortho")).sign().float()
    ours = trained("demo", {"eta": eta, "beta": 0.9, "topk": 2, "chunk": 5}, graph)
    assert torch.allclose(ours, x, atol=1e-6)


@pytest.mark.parametrize("name", RULES)
def test_agents_on_a_complete_graph_keep_one_model_under_wire(name):
    x = trained(name, {"wire": "int8"}, complete(3))
    assert (x - x[0]).abs().max() < 1e-5


MLP = 64 * 784 + 64 + 10 * 64 + 10


@pytest.mark.parametrize(
    ("name", "options", "bits"),
    [
        ("average-gradients", {}, 32),
        ("average-updates", {"wire": "float16"}, 16),
        ("average-gradients", {"wire": "int8"}, 8 + 4 * 32 / MLP),
        ("sign-sgd", {"wire": "int8"}, 1),
        ("powersgd", {}, 32 * (2 * (64 + 784) + 64 + 2 * (10 + 64) + 10) / MLP),
        # 14 chunks of 64 x 56, two more and the last bias. A position takes 6 low bits and a bitmap's share.
        ("demo", {}, ((16 * 32 + 10) * (32 + 6 + 1) + MLP / 2**6 + 32) / MLP),
    ],
)
def test_each_rule_learns_on_the_mlp_and_reports_its_true_bits(world, name, options, bits):
    suite = {"model": "mlp", "victim.images": "all", "training.rounds": 60, "training.test_images": 200}
    blank_chunk = 32 * 39 / MLP * (name == "demo")  # the top rows of pixels are often zero, and then not sent
    found = utility.measure(world(suite | {"network.topology": "complete"}), DEFENSES.build(name, options), 0)
    assert found.accuracy > 0.7
    assert found.bits_per_value == pytest.approx(bits, abs=1e-3 + blank_chunk)


@pytest.mark.parametrize("name", RULES)
def test_each_rule_learns_on_lenet(world, name):
    suite = {
        "model": "lenet",
        "victim.images": "all",
        "network": {"topology": "complete", "agents": 3},
        "training": {"rounds": 120, "batch_size": 16, "test_images": 200},
    }
    assert utility.measure(world(suite), DEFENSES.build(name, {}), 0).accuracy > 0.3


def test_the_catalogue_has_the_rules_and_the_option_that_rounds_them(cli):
    names = [line.split()[0] for line in cli("list").stdout.splitlines() if line]
    assert {*RULES, "wire", "local"} <= set(names)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"network.topology": "complete"}, []),
        ({}, ['"complete".']),
        ({"network.agents": 3, "network.start": "private"}, ['"public".']),
    ],
)
def test_a_rule_that_never_mixes_models_says_where_they_cannot_agree(settings, advice):
    suite = reader.load({"model": "linear", "attacks": [], "defenses": ["dpsgd", "sign-sgd"]}, settings)
    assert [text.split()[-1] for text in planning.build(suite, []).cautions] == advice
