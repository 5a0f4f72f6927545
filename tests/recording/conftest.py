"""A training loop in plain torch, which shares no code with our simulator."""

import copy
import warnings
from dataclasses import dataclass, field

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import gossipleak
from gossipleak.benchmark.inputs.data import sources

SHAPE, RING = (1, 14, 14), [[0, 1], [1, 2], [2, 3], [3, 0]]


def network(kind, dropout=0.0):
    last = [nn.Dropout(dropout)] if dropout else []
    if kind == "mlp":
        return nn.Sequential(nn.Flatten(), nn.Linear(196, 64), nn.ReLU(), *last, nn.Linear(64, 10))
    bend = nn.Sigmoid if kind == "cnn" else nn.ReLU
    layers = [nn.Conv2d(1, 6, 3, 2, 1), bend(), nn.Conv2d(6, 6, 3, 1, 1), bend(), nn.Flatten()]
    return nn.Sequential(*layers, *last, nn.Linear(6 * 49, 10))


@dataclass
class Loop:
    digits: object
    kind: str = "cnn"
    trains_first: bool = False
    steps: int = 1
    lr: float = 0.1
    optimizer: type = torch.optim.SGD
    extras: dict = field(default_factory=dict)
    weight: float = 1 / 3
    coupling: float = 1.0
    images: int = 1
    batch: int = 1
    dropout: float = 0.0
    evaluating: bool = False
    own_starts: bool = False
    shift: float = 0.0  # of every pixel
    noise: float = 0.0
    wire: object = torch.clone  # what a model becomes as it is sent
    shown: object = torch.clone  # what the recorder is given of that
    rounds: int = 5
    seed: int = 0

    def shard(self, agent):
        first = 200 * (4 * self.seed + agent) % 1600
        return self.digits.images[first:][: self.images], self.digits.labels[first:][: self.images]

    def _train(self, agent):
        (images, labels), model = self.shard(agent), self.models[agent]
        for _ in range(self.steps):
            chosen = torch.randperm(self.images)[: self.batch]
            model.zero_grad()
            nn.functional.cross_entropy(model(images[chosen] + self.shift), labels[chosen]).backward()
            if self.noise:
                nn.utils.clip_grad_norm_(model.parameters(), 1)
                for weight in model.parameters():
                    weight.grad += self.noise * torch.randn_like(weight) / self.batch
            self.optimizers[agent].step()

    def messages(self):
        """(round, sender, vector)"""
        torch.manual_seed(self.seed)
        self.start = network(self.kind, self.dropout).train(not self.evaluating)
        self.models = [network(self.kind) if self.own_starts else copy.deepcopy(self.start) for _ in RING]
        self.optimizers = [self.optimizer(x.parameters(), self.lr, **self.extras) for x in self.models]
        found = []
        for k in range(self.rounds):
            for agent in range(4) if self.trains_first else ():
                self._train(agent)
            sent = [self.wire(parameters_to_vector(x.parameters()).detach()) for x in self.models]
            found += [(k, agent, self.shown(message)) for agent, message in enumerate(sent)]
            for agent, model in enumerate(self.models):
                if not self.trains_first:
                    self._train(agent)
                pull = self.coupling * self.weight * (sent[agent - 1] + sent[agent - 3] - 2 * sent[agent])
                vector_to_parameters(parameters_to_vector(model.parameters()) + pull, model.parameters())
        return found

    def recorder(self, path, **declared):
        facts = {"shape": SHAPE, "graph": RING, "images": self.images, "batch_size": self.batch}
        with warnings.catch_warnings(action="ignore"):
            return gossipleak.Recorder(path, declared.pop("model", self.start), **facts | declared)

    def record(self, path="run.transcript", **declared):
        messages = self.messages()
        with self.recorder(path, **declared) as recorder:
            for message in messages:
                recorder.record(*message)
        return path

    def view(self, **declared):
        with warnings.catch_warnings(action="ignore"):
            return gossipleak.view(self.record(**declared), model=self.start)


@pytest.fixture(scope="session")
def loop():
    data = sources.load("mnist-sample", 14)
    digits = data.test.examples(torch.randperm(2000, generator=torch.Generator().manual_seed(0)).numpy())
    return lambda **settings: Loop(digits, **settings)
