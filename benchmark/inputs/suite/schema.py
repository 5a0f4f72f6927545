"""The keys of a suite, after sweeps have been expanded to single values."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from gossipleak.gossip.options import Options
from gossipleak.gossip.rounds.local_training import LocalTraining

MAX_AGENTS = 10_000
LISTS = {"defenses": "dpsgd", "attacks": "dlg", "threats": "eavesdropper"}  # with each one's default entry
SUITE_KEYS = ["description", "kind", "plugins", "parts", "small", "beside", "card", "metrics"]
NO_WEIGHTS = "random"  # TOML has no null with which a part could take back the suite's weights


class Data(Options):
    source: str = "mnist-sample"
    """The name of a data set, or a path."""
    resize: int | None = Field(default=None, ge=7, le=1024)
    """Scale images to this many pixels a side."""
    mean: float | list[float] | None = None
    """If the file holds (pixel - mean) / std: one number, or one for each channel."""
    std: float | list[float] | None = None
    """The std that goes with data.mean."""


class Network(Options):
    topology: str = "ring"
    """ring, path, star, complete, torus, random, random-matching, random-regular, or a file."""
    agents: int = Field(default=5, ge=2)
    """Number of agents. A graph of your own sets it."""
    link_probability: float = Field(default=0.5, gt=0, le=1)
    """Chance of each link in a random graph."""
    degree: int = Field(default=2, ge=1)
    """Links of each agent in a random regular graph, which is drawn afresh in each round."""
    drop: float = Field(default=0.0, ge=0, lt=1)
    """Chance that a link fails in a round."""
    public_seed: int = Field(default=0, ge=0)
    """Fixes what everyone knows: each round's graph, and the randomness that all agents share."""
    links: list[list[float]] | None = None
    """A graph written out, as [i, j] or [i, j, weight] for each link."""
    start: Literal["public", "fixed", "private"] = "public"
    """A published start for each trial, one that all trials share, or a secret one for each agent."""


class Training(LocalTraining):
    local_steps: int = Field(default=1, ge=1, le=1000)
    """Steps in a round, each on a fresh batch."""
    rounds: int = Field(default=1000, ge=2, le=10**7)
    """Rounds of the algorithm."""
    batch_size: int = Field(default=32, ge=1, le=4096)
    """Images in a batch. An agent with no more than this uses all of its own each round."""
    split: Literal["even", "dirichlet", "by-label"] = "even"
    """How the images are shared among the agents other than the victim."""
    alpha: float = Field(default=0.5, gt=0)
    """Concentration of the Dirichlet split: the smaller, the more uneven."""
    runs: int = Field(default=1, ge=1, le=1000)
    """Full-length runs of each cell, from which accuracy and traffic come."""
    checkpoints: int = Field(default=0, ge=0, le=1000)
    """Points on the learning curves."""
    test_images: int | None = Field(default=None, ge=1)
    """Measure accuracy on only this many test images."""
    evaluate: Literal["test", "tuning"] = "test"
    """Measure accuracy on the test set, or on the tuning images while you choose a defense's options."""


class Victim(Options):
    images: Annotated[int, Field(ge=1)] | Literal["all"] = 1
    """Size of the victim's private set. "all" gives it a full share, like every other agent."""
    agent: int = Field(default=0, ge=0)
    """Which agent is attacked. "each" sweeps all that are not the adversary's own."""
    labels: Literal["inferred", "granted"] = "inferred"
    """Whether attacks are told the victim's labels."""
    pool: Literal["reported", "tuning"] = "reported"
    """Tuning images appear in no reported result: use them while you adjust an attack."""


class Convex(Options):
    dimension: int = Field(2, ge=1, le=1000)
    """d, the size of theta."""
    outputs: int = Field(3, ge=1, le=1000)
    """s, the size of one measurement."""
    measurements: int = Field(100, ge=1, le=10_000)
    """How many each sensor has. It uses one a round, drawn at random."""
    scale: float = Field(0.4, gt=0)
    """Standard deviation of the entries of M_i. At 1 the paper's first steps exceed 2/L."""
    regularization: float = Field(0.01, gt=0)
    """r_i, the weight of the L2 penalty in each sensor's cost."""


class Setup(Options):
    """Everything about a cell but its defense, threat and attack."""

    seed: int = Field(default=0, ge=0)
    """Fixes every random draw."""
    trials: int = Field(default=16, ge=1)
    """Victims in each cell; the same victims in every cell."""
    model: str = "lenet"
    """A built-in name, a torchvision name, or file.py:factory."""
    weights: str | None = None
    """What all agents start from: a safetensors, .npz or state-dict file, hf:OWNER/NAME, or "random"."""
    trainable: Literal["all", "head"] = "all"
    """With "head", only the last layer is trained and sent."""
    batchnorm: Literal["frozen", "batch"] = "frozen"
    """Public, fixed statistics, or each batch's own, which are never sent."""
    transcripts: int = Field(default=0, ge=0)
    """Keep the transcripts of this many trials in each cell."""
    data: Data = Data()
    network: Network = Network()
    training: Training = Training()
    victim: Victim = Victim()

    @field_validator("weights")
    @classmethod
    def _random_is_none(cls, weights: str | None) -> str | None:
        return None if weights == NO_WEIGHTS else weights

    @model_validator(mode="after")
    def _start_has_one_source(self) -> Self:
        if self.weights and self.network.start == "private":
            raise ValueError("a file of weights is a public start. Remove weights, or network.start.")
        if self.training.evaluate == self.victim.pool == "tuning" and self.victim.images != "all":
            raise ValueError("the victim would hold images that accuracy is measured on. Remove victim.pool.")
        return self


SECTIONS: dict[str, type[Options]] = {
    "data": Data,
    "network": Network,
    "training": Training,
    "victim": Victim,
}
