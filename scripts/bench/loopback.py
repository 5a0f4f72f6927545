"""Four unmodified decentralizepy nodes on a ring, on loopback.

    python -m scripts.bench.loopback FOLDER MODEL --rounds 5

Node i trains the built-in MODEL, or FILE.py:FACTORY, on FOLDER/i.npz, with the three local steps of
decentralizepy's tutorial. It finds the data set and the model in this module, through its config.
"""

import argparse
import json
import logging
import multiprocessing
import socket
from contextlib import ExitStack
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np
import torch
from decentralizepy.communication.TCP import TCP
from decentralizepy.datasets.Dataset import Dataset
from decentralizepy.graphs.Graph import Graph
from decentralizepy.mappings.Linear import Linear
from decentralizepy.models.Model import Model
from decentralizepy.node.DPSGDNode import DPSGDNode
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from gossipleak.benchmark.inputs.models.blueprint import Blueprint

NODES, HOST = 4, "127.0.0.1"
_PATIENCE = 600  # seconds


class Loopback(TCP):
    """decentralizepy's sockets, each bound and connected at a free port of this machine alone."""

    def __init__(self, *arguments: Any, ports: list[int], **options: Any) -> None:
        self._ports = ports
        super().__init__(*arguments, **options)

    def addr(self, rank: int, machine_id: int) -> str:
        return f"tcp://{HOST}:{self._ports[rank]}"


class Shard(Dataset):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        with np.load(Path(self.train_dir) / f"{self.uid}.npz") as file:
            self._examples = TensorDataset(torch.from_numpy(file["images"]), torch.from_numpy(file["labels"]))

    def get_trainset(self, batch_size: int = 1, shuffle: bool = False) -> DataLoader:
        return DataLoader(self._examples, batch_size=batch_size, shuffle=shuffle)

    def get_testset(self) -> None:
        return None


class Network(Model):
    blueprint: Blueprint  # a node builds its model with no arguments

    def __init__(self) -> None:
        super().__init__()
        self.layers = self.blueprint.module(torch.initial_seed())

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)


def _free_ports() -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(NODES)]
        return [one.getsockname()[1] for one in sockets]


def _config(given: argparse.Namespace) -> dict[str, dict[str, Any]]:
    addresses = given.folder / "addresses.json"
    addresses.write_text(json.dumps({"0": HOST}))
    sharing = "decentralizepy.sharing.Sharing" if given.unrecorded else "gossipleak.adapters.decentralizepy"
    return {
        "DATASET": {
            "dataset_package": __name__,
            "dataset_class": "Shard",
            "model_class": "Network",
            "train_dir": str(given.folder),
            "random_seed": given.seed,
        },
        "OPTIMIZER_PARAMS": {
            "optimizer_package": "torch.optim",
            "optimizer_class": "SGD",
            "lr": given.lr,
            "momentum": given.momentum,
        },
        "TRAIN_PARAMS": {
            "training_package": "decentralizepy.training.Training",
            "training_class": "Training",
            "rounds": 3,
            "batch_size": 8,
            "shuffle": True,
            "loss_package": "torch.nn",
            "loss_class": "CrossEntropyLoss",
        },
        "COMMUNICATION": {
            "comm_package": __name__,
            "comm_class": "Loopback",
            "addresses_filepath": str(addresses),
            "ports": _free_ports(),
        },
        "SHARING": {"sharing_package": sharing, "sharing_class": "Sharing"},
    }


def _train(given: argparse.Namespace) -> None:
    with np.load(given.folder / "0.npz") as file:
        Network.blueprint = Blueprint.of(given.model, file["images"].shape[1:], classes=10)
    graph, folder, never = Graph(NODES), str(given.folder), given.rounds + 1
    graph.connect_graph()
    shared = (
        Linear(1, NODES),
        graph,
        _config(given),
        given.rounds,
        folder,
        folder,
        logging.ERROR,
        never,
        never,
    )
    fork = multiprocessing.get_context("fork")
    nodes = [fork.Process(target=DPSGDNode, args=(rank, 0, *shared), daemon=True) for rank in range(NODES)]
    for node in nodes:
        node.start()
    while running := [node.sentinel for node in nodes if node.is_alive()]:
        if any(node.exitcode for node in nodes) or not wait(running, _PATIENCE):
            break  # its neighbours would wait for ever
    if any(node.exitcode != 0 for node in nodes):
        raise SystemExit("A node failed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("model")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--lr", type=float, default=0.01)
    parser.add_argument("--momentum", type=float, default=0.0)
    parser.add_argument("--seed", type=int, default=90)
    parser.add_argument("--unrecorded", action="store_true")
    _train(parser.parse_args())
