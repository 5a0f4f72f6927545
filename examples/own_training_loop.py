"""Three processes gossip over torch.distributed, and a fourth records what crosses the links.

Nothing here uses gossipleak's simulator. Afterwards, the recording alone gives each agent's image back:

    python examples/own_training_loop.py demo
    gossipleak attack demo/run.transcript --model examples/own_training_loop.py:build --victim 1

Add --truth demo/agent1.png to score the guess.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from PIL import Image
from skimage import data, transform
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

AGENTS, ROUNDS, STEP, SHAPE = 3, 4, 0.1, (1, 24, 24)
WIRETAP = AGENTS  # the rank that only listens
LINKS = [[0, 1, 1 / 3], [1, 2, 1 / 3], [2, 0, 1 / 3]]


def build() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 6, 3, padding=1), nn.Tanh(), nn.Flatten(), nn.Linear(6 * 24 * 24, AGENTS)
    )


def private_image(agent: int) -> torch.Tensor:
    """One of scikit-image's sample photographs."""
    photograph = (data.camera, data.coins, data.moon)[agent]()
    return torch.from_numpy(transform.resize(photograph, SHAPE[1:])).float()[None]


def train(rank: int, model: nn.Module) -> None:
    image, label = private_image(rank)[None], torch.tensor([rank])
    neighbours = [(rank - 1) % AGENTS, (rank + 1) % AGENTS]
    for _ in range(ROUNDS):
        own = parameters_to_vector(model.parameters()).detach()
        heard = [torch.empty_like(own) for _ in neighbours]
        requests = [dist.isend(own, other) for other in [*neighbours, WIRETAP]]
        for request in requests + [dist.irecv(buffer, other) for buffer, other in zip(heard, neighbours)]:
            assert request is not None
            request.wait()
        loss = nn.functional.cross_entropy(model(image), label)
        gradient = parameters_to_vector(torch.autograd.grad(loss, list(model.parameters())))
        vector_to_parameters(
            own + sum(other - own for other in heard) / 3 - STEP * gradient, model.parameters()
        )


def listen(model: nn.Module, path: Path) -> None:
    from gossipleak import Recorder

    message = parameters_to_vector(model.parameters()).detach()
    with Recorder(path, model, shape=SHAPE, graph=LINKS, defense="dpsgd", options={"eta": STEP}) as recorder:
        for k in range(ROUNDS):
            for sender in range(AGENTS):
                dist.recv(message, sender)
                recorder.record(k, sender, message)


def process(rank: int, meeting: str, folder: Path) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=meeting, rank=rank, world_size=AGENTS + 1)
    torch.manual_seed(0)  # the public start
    if rank == WIRETAP:
        listen(build(), folder / "run.transcript")
    else:
        train(rank, build())
    dist.barrier()
    dist.destroy_process_group()


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as scratch:
        meeting = (Path(scratch) / "meeting").as_uri()
        method = "fork" if sys.platform == "linux" else "spawn"
        torch.multiprocessing.start_processes(process, (meeting, folder), AGENTS + 1, start_method=method)
    for agent in range(AGENTS):  # for --truth; the attack never reads them
        pixels = (255 * private_image(agent)[0].numpy()).round().astype(np.uint8)
        Image.fromarray(pixels).save(folder / f"agent{agent}.png")
    print(f"Recorded {folder / 'run.transcript'}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo"))
