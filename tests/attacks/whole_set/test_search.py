from dataclasses import replace

import pytest
import torch

import gossipleak
from gossipleak.attacks import Span, Unmix
from gossipleak.attacks.interface.read_plan import Doubt
from gossipleak.attacks.interface.shadow_runs import examples_of
from gossipleak.attacks.whole_set.ink_layer import InkLayer
from gossipleak.attacks.whole_set.sums import _ErrorFeedback
from gossipleak.benchmark.judging import recovery

CLIENT = {
    "model": "mlp",
    "victim.images": 70,
    "network": {"topology": "complete", "agents": 3},
    "training.rounds": 6,
    "training.local_steps": 6,
    "defenses": [{"name": "average-updates", "eta": 0.05}],
}


def recorded(changes):
    truth = gossipleak.simulate(CLIENT | changes, "run").images
    return truth, gossipleak.view("run", auxiliary="mnist-sample")


def recognized(truth, guesses, view):
    """Among the victim's images and the auxiliary ones."""
    known, guessed = (x.flatten(1) for x in (torch.cat([truth, examples_of(view).images]), guesses))
    nearest = torch.cat([guessed, known]).corrcoef()[: len(guessed), len(guessed) :].argmax(1)
    return len(nearest[nearest < len(truth)].unique()) / len(truth)


def test_span_copies_a_set_that_no_single_message_has_room_for():
    truth, view = recorded({})
    guesses = Span(set_steps=80).reconstruct(view).images.numpy()
    score = recovery.score(truth.numpy(), guesses, truth[:0].numpy())
    assert score.recovered >= 0.8
    assert score.precision >= 0.9
    assert Span().read_plan(view).doubt is Doubt.LARGE_BATCH


def test_adams_steps_are_read_as_such_and_give_images_away():
    adamw = {"training.optimizer": "adamw", "training.weight_decay": 0.01, "training.reset_optimizer": True}
    truth, view = recorded(adamw | {"defenses": [{"name": "average-updates", "eta": 0.001}]})
    assert recognized(truth, Unmix(set_steps=100).reconstruct(view).images, view) >= 0.4
    assert Span().read_plan(view).doubt is Doubt.INEXACT
    assert not len(Span().reconstruct(view).images)


def test_ternary_messages_give_some_images_of_a_minibatch_agent_away():
    ternary = {"training.local_steps": 1, "training.rounds": 400, "defenses": [{"name": "ternary", "r": 1}]}
    truth, view = recorded(ternary | {"victim.images": 12, "training.batch_size": 8})
    assert recognized(truth, Unmix(set_steps=150).reconstruct(view).images, view) >= 0.4
    assert Unmix().read_plan(view).doubt is Doubt.SUMMED_STEPS


def test_with_the_true_gradients_for_a_guess_error_feedback_hides_none():
    gradients, waiting, sent = torch.randn(6, 4, 50, generator=torch.Generator().manual_seed(0)), 0, []
    for gradient in gradients:
        waiting = waiting + gradient
        sent.append(waiting * (waiting.abs() > 1.5))
        waiting = waiting - sent[-1]
    sent = torch.stack(sent)
    aim = _ErrorFeedback(sent, 1.5 * (sent == 0), torch.ones(6, 1, 1))
    for _ in range(200):
        found = aim(gradients)
    torch.testing.assert_close(found, gradients, atol=0.02, rtol=0)
    blind = aim(torch.zeros_like(gradients)).cumsum(0)
    torch.testing.assert_close(blind[sent != 0], gradients.cumsum(0)[sent != 0])


@pytest.mark.parametrize("is_white", [False, True])
def test_a_gradient_in_units_of_ink_is_the_errors_times_the_ink(is_white):
    _, view = recorded({"training.rounds": 2, "training.local_steps": 1})
    images = 1 - view.auxiliary.images if is_white else view.auxiliary.images
    ink = InkLayer.of(replace(view, auxiliary=replace(view.auxiliary, images=images)))
    errors = torch.randn(5, 64)
    matrix = errors.T @ ink.layer.extended(images[:5].flatten(1))
    expected = errors.T @ ink.layer.extended(view.auxiliary.images[:5].flatten(1))
    torch.testing.assert_close(ink.of_matrix(matrix), expected)
    torch.testing.assert_close(ink.to_matrix(expected), matrix)
