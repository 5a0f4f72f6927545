import pytest

pytestmark = pytest.mark.usefixtures("claimants")
SUITE = {
    "model": "mlp",
    "trials": 1,
    "data.resize": 10,
    "victim.images": 100,
    "network": {"topology": "complete", "agents": 3},
    "training.rounds": 40,
    "attacks": [{"name": "canary", "kind": "gradient"}],
}


def test_what_changes_no_guarantee_changes_no_figure_and_the_whole_run_is_read(run):
    defenses = [{"name": "coin-signs", "reach": 1.2, "eta": [0.1, 1.2], "packed": [True, False]}]
    rows = run(SUITE | {"defenses": defenses}).tables["canaries"].query("control == 0")
    assert (set(rows["rounds"]), set(rows["verdict"])) == ({40}, {"bound violated"})
    assert rows["epsilon_lower"].max() < 1.2 * rows["epsilon_lower"].min()


def test_a_figure_at_the_ceiling_or_from_unread_messages_is_marked(run):
    defenses = [{"name": "beside", "sends": ["layers", "norm"]}, {"name": "dp-sgd", "noise": 4}]
    results = run(SUITE | {"defenses": defenses})
    rows = results.tables["canaries"].query("control == 0")
    assert rows["audit_limit"].tolist() == ["ceiling", "unread", ""]
    assert rows["reason"].tolist() == ["", "unread", ""]
    text = (results.folder / "leaderboard.md").read_text()
    assert ("the most that this audit can measure" in text, "could not read the messages" in text) == (
        True,
        True,
    )
