"""The canary audit through whole suites: it must be valid, and it must have power."""

import pytest
import torch

import gossipleak
from gossipleak.defenses import Decor, Gaussian

ORDINARY = {"model": "mlp", "data.resize": 14, "trials": 1, "victim.images": 200, "training.test_images": 50}
CANARY = {"name": "canary", "canaries": 400}


def audited(run, defense, **changes):
    table = run(ORDINARY | {"defenses": [defense], "attacks": [CANARY]} | changes).tables["canaries"]
    return table.iloc[-1]


def test_dp_sgd_with_its_noise_left_out_violates_its_bound(run):
    @gossipleak.register
    class Noiseless(Gaussian):
        name = "noiseless"

        def gradient(self, batch, draws):
            return batch.gradient(self.clip)

    row = audited(run, {"name": "noiseless", "epsilon": 2}, **{"training.rounds": 60})
    assert row["verdict"] == "bound violated"
    assert row["epsilon"] <= 2 < row["epsilon_lower"] <= row["epsilon_ceiling"]


def test_decor_with_its_masks_reused_violates_its_bound(run):
    @gossipleak.register
    class Reusing(Decor):
        name = "reusing"

        def masks(self, agents):
            if "masks" not in agents.memory:
                agents.memory["masks"] = agents.pair_noise()
            return agents.memory["masks"]

    # Forty agents pool their noise, so each adds little, and one image in a batch of two stands out.
    suite = {"network": {"topology": "complete", "agents": 40}, "data.resize": 8, "victim.images": 100}
    suite |= {"training.rounds": 150, "training.batch_size": 2, "trials": 2}
    defense = {"name": "reusing", "epsilon": 1, "mask": 4, "eta": 0.02}
    row = audited(run, defense, attacks=[CANARY | {"canaries": 200}], **suite)
    assert row["verdict"] == "bound violated"


def test_correct_dp_sgd_stays_within_its_bound_and_a_blind_attack_shows_nothing(run):
    @gossipleak.register
    class Blind(gossipleak.attacks.Canary):
        name = "blind"

        def score(self, view, candidates):
            return candidates.images.flatten(1).mean(1) + torch.linspace(0, 1, len(candidates.labels))

    suite = {"model": "linear", "seed": list(range(20)), "training.rounds": 6, "data.resize": 8}
    attacks = [{"name": name, "canaries": 100} for name in ("canary", "blind")]
    table = run(
        ORDINARY | suite | {"defenses": [{"name": "dp-sgd", "epsilon": 1}], "attacks": attacks}
    ).tables["canaries"]
    private, blind = table[table["defense"] == "gaussian"], table[table["attack"] == "blind"]
    assert (private["epsilon_lower"] > private["epsilon"]).sum() <= 2  # of 40, each at 5% or less
    assert (blind["epsilon_lower"] > 0).sum() <= 6
    assert blind["epsilon_lower"].median() == 0


@pytest.mark.parametrize("held", [300, "all"])
def test_span_is_scored_by_the_images_that_it_recovers(run, held):
    suite = {"model": "mlp", "trials": 1, "victim.images": held, "network.agents": 20, "training.rounds": 80}
    table = run(suite | {"defenses": ["dpsgd"], "attacks": ["span", "dlg"][: 1 + (held == "all")]}).summary
    assert table["recovered"][0] > 0.95 <= table["precision"][0]
    assert (table["null_recovered"][0], table["verdict"][0]) == (0, "leaks")
    assert held != "all" or "few images" in table["note"][1]
