import numpy as np
import pytest
import torch
from skimage import data
from torch import nn
from torch.nn.functional import normalize

import gossipleak
from gossipleak.attacks import Span
from gossipleak.attacks.interface.read_plan import Doubt
from gossipleak.attacks.interface.view import Unsupported
from gossipleak.attacks.row_spaces import intersections, preimages
from gossipleak.attacks.row_spaces.found import Found
from gossipleak.attacks.row_spaces.peeling import peel
from gossipleak.attacks.row_spaces.spaces import row_space
from gossipleak.attacks.row_spaces.sparse_vectors import by_errors
from gossipleak.benchmark.judging import recovery
from gossipleak.gossip.model import Model


def attacked(changes):
    suite = {"model": "mlp", "defenses": ["dpsgd"], "training.rounds": 3} | changes
    truth = gossipleak.simulate(suite, "run.transcript").images.numpy()
    guesses = Span().reconstruct(gossipleak.view("run.transcript")).images.numpy()
    return recovery.score(truth, guesses, truth[:0]), guesses


def photographs(count):
    """Unit vectors with no zero among their values."""
    tiles = torch.tensor(data.camera() + 1.0).float().unfold(0, 20, 20).unfold(1, 20, 20).flatten(0, 1)
    tiles = tiles.flatten(1)
    return normalize(tiles[tiles.std(1).argsort(descending=True)[:count]])


def gradient(errors, inputs, rng):
    return errors.T @ inputs + 1e-7 * torch.randn(errors.shape[1], inputs.shape[1], generator=rng)


def distances(truth, found):
    return torch.cdist(truth.double(), found.double().abs()).min(1).values


@pytest.fixture
def rng():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize(
    "training",
    [
        {"training.batch_size": 16},
        {"training.batch_size": 16, "training.sampling": "epochs"},
        {"training.batch_size": 16, "training.momentum": 0.5},
        {"training.batch_size": 6, "training.local_steps": 3},
    ],
)
def test_nearly_every_image_of_a_minibatch_agent_comes_back(training):
    score, _ = attacked({"victim.images": 120, "training.rounds": 60} | training)
    assert score.recovered >= 0.95
    assert score.precision >= 0.99


@pytest.mark.parametrize(("model", "images"), [("mlp", 1), ("mlp", 4), ("mlp", 16), ("paper-cnn", 1)])
def test_a_victim_that_uses_all_its_images_in_every_round_loses_them(model, images):
    score, _ = attacked({"model": model, "victim.images": images})
    assert (score.recovered, score.precision) == (1, 1)


def test_an_image_whose_search_is_stuck_is_sought_again(monkeypatch):
    monkeypatch.setattr(preimages, "_FIRST_STEPS", (0.0, 0.4))  # the first try cannot move
    score, _ = attacked({"model": "paper-cnn", "victim.images": 2})
    assert score.recovered == 1


@pytest.mark.parametrize("defense", [{"name": "ternary", "r": 2}, {"name": "gaussian", "noise": 1.0}])
def test_noise_gives_no_guess(defense):
    _, guesses = attacked({"victim.images": 120, "training.rounds": 20, "defenses": [defense]})
    assert guesses.shape == (0, 1, 28, 28)


@pytest.mark.parametrize(("batch", "steps"), [(64, 1), (32, 2)])
def test_a_batch_as_large_as_the_layer_is_refused_where_all_rounds_have_no_room_either(batch, steps):
    with pytest.raises(Unsupported, match="smaller than the layer's 64 units"):
        attacked({"victim.images": 200, "training.batch_size": batch, "training.local_steps": steps})


def test_a_model_of_convolutions_alone_has_no_layer_to_read():
    module = nn.Sequential(nn.Conv2d(1, 10, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    assert Model(module, (1, 8, 8)).dense == []


@pytest.mark.parametrize("rank", [0, 1, 20, 50])
def test_the_rank_is_read_from_the_singular_values(rank, rng):
    errors = torch.randn(rank, 64, generator=rng) * torch.logspace(0, -3, rank)[:, None]
    inputs = normalize(torch.randn(rank, 400, generator=rng))
    assert row_space(gradient(errors, inputs, rng)).rank == rank


@pytest.mark.parametrize("held", [intersections._HELD, 100_000])
def test_dense_images_that_are_drawn_twice_are_found_once_each(held, rng, monkeypatch):
    monkeypatch.setattr(intersections, "_HELD", held)
    images = photographs(100)
    batches = np.random.default_rng(0).integers(100, size=(100, 8))
    spaces = (row_space(gradient(torch.randn(8, 32, generator=rng), images[b], rng)) for b in batches)
    found = Found(400, lambda vector, error: True, rng)
    intersections.search(spaces, found, 100, rng)
    right = int((distances(images, found.sharpest(200)[0]) < 1e-3).sum())
    assert right == len(found) >= 95


def test_dense_images_of_one_batch_show_in_the_zeros_of_their_errors(rng):
    images = photographs(4)
    matrix = gradient(
        torch.randn(4, 64, generator=rng) * (torch.rand(4, 64, generator=rng) < 0.5), images, rng
    )
    lines = by_errors(matrix, row_space(matrix), rng, passes=6)
    assert distances(images, torch.cat([line.basis for line in lines])).max() < 1e-3


def test_peeling_all_but_one_image_leaves_that_one(rng):
    images, errors = photographs(12), torch.randn(12, 10, 64, generator=rng)
    matrix = gradient(errors[torch.arange(12), torch.arange(12) % 10], images, rng)
    rest = peel(matrix, row_space(matrix), images[1:], errors[1:])
    assert rest.rank == 1
    assert distances(images[:1], rest.basis) < 1e-3


SMALL = {"model": "linear", "data.resize": 10, "training.rounds": 6, "network.agents": 3}


SMALL |= {"network.topology": "complete"}


def heard(defense, changes=()):
    """The victim's data, and the eavesdropper's view."""
    truth = gossipleak.simulate(SMALL | {"defenses": [defense]} | dict(changes), "t")
    return truth, gossipleak.view("t")


def keyed(kind, key_comes):
    return {"name": "keyed", "kind": kind, "key_comes": key_comes}


@pytest.mark.usefixtures("example_plugins")
@pytest.mark.filterwarnings("ignore:The recording does not fit")
@pytest.mark.parametrize(
    ("defense", "exact"),
    [
        ("dpsgd", True),
        ("average-gradients", True),
        (keyed("flips", "second"), True),
        ({"name": "per-example", "change": "scaled"}, True),
        ({"name": "per-example", "change": "blurred"}, False),
        ({"name": "dpsgd", "wire": "bfloat16"}, False),
        ({"name": "average-updates", "wire": "int8"}, False),
        ({"name": "belated", "noise": 1e-4}, False),
        ({"name": "pruning", "keep": 0.1}, False),
        ("dp-sgd", False),
    ],
    ids=str,
)
def test_span_says_when_it_lacks_the_exact_gradients_that_it_assumes(defense, exact):
    _, view = heard(defense, {"victim.images": 20, "training.batch_size": 4})
    doubt = Span.parse({}, "").read_plan(view).doubt
    assert doubt is (None if exact else Doubt.INEXACT)


@pytest.mark.usefixtures("example_plugins")
def test_rounded_messages_get_no_assurance_from_span(run):
    suite = {"model": "mlp", "data.resize": 14, "victim.images": 60, "training.rounds": 10, "trials": 2}
    results = run(suite | {"defenses": [{"name": "dpsgd", "wire": "int8"}], "attacks": ["span"]})
    assert results.summary["verdict"].tolist() == ["leaks", "no verdict"]
    assert "not tested: images" in results.tables["leaderboard"]["note"].iloc[1]
