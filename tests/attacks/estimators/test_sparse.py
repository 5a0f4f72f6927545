import pytest
import torch

import gossipleak
from gossipleak.attacks import Unmix
from gossipleak.attacks.estimators import choice
from gossipleak.attacks.interface.read_plan import Doubt

SUITE = {"model": "mlp", "victim.images": 40, "training.rounds": 6}


@pytest.fixture
def gradients():
    """The victim's, under the rule `halved`, which it registers."""
    taken = []

    @gossipleak.register
    class Halved(gossipleak.Algorithm):
        """Each value is dropped by a coin, and perhaps added to the next gradient."""

        name = "halved"
        feedback: bool = False

        def round(self, agents, k):
            gradient = agents.gradient()
            taken.append(gradient[0])
            total = gradient + agents.memory["waiting"]
            sent = total * (agents.uniform() < 0.5)
            agents.memory["waiting"] = (total - sent) * self.feedback
            agents.x = agents.x - 0.1 * agents.broadcast(sent).average()

    return taken


@pytest.mark.parametrize("feedback", [False, True])
def test_the_values_that_were_sent_are_read_exactly(feedback, gradients):
    gossipleak.simulate(SUITE | {"defenses": [{"name": "halved", "feedback": feedback}]}, "run")
    truth, view = torch.stack(gradients[-6:]), gossipleak.view("run", auxiliary="mnist-sample")
    found = torch.stack([one.gradient for one in choice.each_round_as_sent(view, None, summed=True).read()])
    is_sent = torch.stack([heard.messages[0] != 0 for heard in view.stream()])[: len(found)]
    found, truth = (x.cumsum(0) if feedback else x for x in (found, truth[: len(found)]))
    assert len(found) >= 4
    torch.testing.assert_close(found[is_sent], truth[is_sent], atol=1e-5, rtol=1e-3)


def test_half_of_the_values_suffice_and_a_miss_would_be_no_evidence(gradients, run):
    changes = {"training.batch_size": 16, "training.rounds": 12, "defenses": ["halved"]}
    rows = run(SUITE | changes | {"trials": 1, "attacks": [{"name": "unmix", "passes": 3}]}).summary
    assert rows.loc[rows["defense"] == "halved", "recognized"].item() >= 0.7
    gossipleak.simulate(SUITE | changes, "run")
    assert Unmix().read_plan(gossipleak.view("run", auxiliary="mnist-sample")).doubt is Doubt.MISSING_VALUES
