from typing import ClassVar

import pytest
import torch

import gossipleak
from gossipleak import Message
from gossipleak.benchmark.training.transcript.reader import Transcript
from gossipleak.gossip.network import lies
from gossipleak.gossip.network.graph import Graph
from gossipleak.gossip.rounds.local_training import LocalTraining
from gossipleak.gossip.rounds.observer import Observer
from gossipleak.gossip.rounds.run import Run
from gossipleak.gossip.rules.algorithm import DEFENSES

TO_VICTIM = (1, 0)


@pytest.fixture
def lying(run):
    """Runs a plug-in whose hook is `lie(turn)`, and gives the results, its turns and its view's rounds."""

    def lying(lie, **changes):
        turns, rounds = [], []

        @gossipleak.register
        class Fibber(gossipleak.LyingAttack):
            name = "fibber"
            selective = True

            def lie(self, view, turn):
                assert not list(view.stream())
                turns.append(turn)
                return lie(turn)

            def reconstruct(self, view):
                rounds.extend(view.stream())
                return torch.zeros(0, *view.model.shape)

        suite = {"trials": 1, "training.rounds": 6, "victim.images": 100, "defenses": ["dpsgd"]}
        return run(suite | {"attacks": ["fibber"], "threats": ["malicious"]} | changes), turns, rounds

    return lying


def constant(value):
    def lie(turn):
        return {TO_VICTIM: turn.nearest(TO_VICTIM, torch.full(turn.honest[TO_VICTIM].symbols.shape, value))}

    return lie


class Shifting(Observer):
    """In round 0 agent 1 tells agent 0 its message plus one."""

    def lies(self, exchange):
        if exchange.round:
            return ()
        (parcel,) = exchange.parcels(lambda k, sender, receivers: sender == 1 and 0 in receivers)
        honest = Message(parcel.message.values(), parcel.message.code)
        return [lies.Lie(1, 0, honest, Message(honest.values() + 1))]


class ByInbox(gossipleak.Algorithm):
    name = "by-inbox"
    way: str

    def round(self, agents, k):
        inbox, links = agents.broadcast(agents.x), agents.links
        pulls = links.total(links.weight * (inbox.received() - links.spread(agents.x)))
        agents.x = agents.x + (inbox.pull() if self.way == "pull" else pulls)


@pytest.mark.parametrize(
    ("algorithm", "rounds", "moved"),
    [
        (DEFENSES.build("dpsgd", {}), 1, 0.2),
        (DEFENSES.build("ternary", {}), 1, 0.2 * 0.01),
        (DEFENSES.build("train-then-average", {}), 1, 0.2),
        (DEFENSES.build("zip-dl", {}), 1, 0.2),
        (DEFENSES.build("average-gradients", {}), 1, 0.2 * -0.1),
        (
            DEFENSES.build("choco-topk", {"keep": 1.0}),
            2,
            0.02 + 0.02 - 0.1 * 0.5 * 0.02,
        ),  # the false copy lasts
        (ByInbox(way="pull"), 1, 0.2),
        (ByInbox(way="received"), 1, 0.2),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_lie_moves_its_receiver_by_the_rule_and_nobody_else(algorithm, rounds, moved):
    graph = Graph(3, ((0, 1, 0.2), (0, 2, 0.3), (1, 2, 0.4)))
    lied, honest = (Run.dry(algorithm, graph, [(8,)], LocalTraining(), one) for one in (Shifting(), None))
    for k in range(rounds):
        lied.play(k)
        honest.play(k)
        if k == 0:
            assert torch.equal(lied.state[1:], honest.state[1:])
    torch.testing.assert_close(lied.state[0] - honest.state[0], torch.full((1, 8), moved), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("hears", "senders"), [("all", {0, 1, 2, 3, 4}), ("own", {0, 1, 2})])
def test_a_liar_has_only_its_own_agents_and_earlier_exchanges(lying, hears, senders):
    _, turns, rounds = lying(constant(1.0), threats=[{"name": "malicious", "hears": hears}])
    assert [(turn.round, turn.heard.index) for turn in turns] == [(k, k - 1) for k in range(6)]
    assert not turns[0].heard.packets
    for turn, before in zip(turns[1:], rounds):
        assert set(turn.heard.messages) == senders
        assert set(turn.honest) == {(1, 0), (1, 2)}
        assert set(turn.private) == set(turn.heard.private) == {1}
        assert torch.equal(turn.private[1]["x"], turn.honest[TO_VICTIM].values()[0])
        for live, stored in zip(turn.heard.packets, before.packets, strict=True):
            assert torch.equal(live.values, stored.values)
        handed = [turn.honest[TO_VICTIM].symbols, turn.private[1]["x"], turn.heard.messages[1]]
        assert all(one.untyped_storage().nbytes() == 4 * one.numel() for one in handed)  # no view of others'


def test_spoiling_what_it_was_handed_is_no_way_round_the_referee(lying):
    def spoil(turn):
        turn.honest[TO_VICTIM].symbols.fill_(torch.nan)

    results, _, rounds = lying(spoil)
    assert all(heard.messages[0].isfinite().all() for heard in rounds)
    assert results.summary["lies"].item() == 0


def test_a_transcript_has_the_lie_on_its_link_and_the_truth_on_the_others(lying):
    results, _, _ = lying(constant(2.0), transcripts=1, defenses=["dpsgd", "ternary"])
    paths = list(results.folder.glob("transcripts/*-lied-trial0.transcript"))
    assert len(paths) == 2
    for path in paths:
        for packets in Transcript(path).read():
            sent = {packet.receivers: packet for packet in packets if packet.sender == 1}
            assert set(sent) == {(0,), (2,)}
            assert (sent[0,].values == 2).all() and not (sent[2,].values == 2).all()


@pytest.mark.parametrize(
    ("lie", "status"),
    [
        (
            lambda turn: {TO_VICTIM: Message(torch.ones(1, 3))},
            "error: a message from lie() was refused: its symbols are (1, 3)",
        ),
        (
            lambda turn: {(4, 0): turn.honest[TO_VICTIM]},
            "error: a message from lie() was refused: (4, 0) is none of the",
        ),
        (lambda turn: turn.honest[TO_VICTIM], "error: lie() returned Message"),
        (lambda turn: 1 / 0, "error: ZeroDivisionError"),
    ],
)
def test_a_refused_or_crashed_lie_ends_its_trial(lying, lie, status):
    results, turns, _ = lying(lie)
    assert results.trials["status"].item().startswith(status)
    assert len(turns) == 1


def unrounded(turn):
    honest = turn.honest[TO_VICTIM]
    return {TO_VICTIM: Message(honest.symbols * torch.linspace(1, 1.1, honest.symbols.shape[1]), honest.code)}


@pytest.mark.parametrize("wire", ["float16", "bfloat16", "int8"])
@pytest.mark.parametrize(
    ("lie", "status"),
    [
        (constant(0.1234567), "ok"),
        (unrounded, "cannot carry"),
        (lambda turn: {TO_VICTIM: Message(turn.honest[TO_VICTIM].values())}, "its code is"),
        (constant(torch.nan), "NaN"),
    ],
)
def test_under_wire_a_lie_must_be_rounded_too(lying, wire, lie, status):
    results, _, _ = lying(lie, defenses=[{"name": "dpsgd", "wire": wire}], **{"training.rounds": 2})
    assert status in results.trials["status"].iloc[-1]


def test_an_attack_that_lies_needs_the_threat(lying):
    results, turns, _ = lying(constant(1.0), threats=["curious"])
    assert not turns
    assert 'threats = ["malicious"]' in results.trials["status"].item()


def test_a_lie_that_ends_the_run_keeps_what_it_heard(lying):
    results, _, rounds = lying(constant(3e38))
    row = results.summary.iloc[0]
    assert 0 < len(rounds) < 6
    assert (row["failed"], row["victim_accuracy"]) == (0, 0)


def test_a_released_plug_in_may_have_a_method_named_lie_and_only_listens(run):
    @gossipleak.register
    class Old(gossipleak.attacks.Analytic):
        name = "old"
        lies: ClassVar[str] = "its own"

        def lie(self):
            raise AssertionError

    suite = {"trials": 9, "training.rounds": 60, "attacks": ["old"], "threats": ["eavesdropper", "malicious"]}
    rows = run(suite).summary.set_index(["threat", "defense"])
    assert rows.loc[("malicious", "dpsgd"), "verdict"] == "leaks"
    assert rows.loc[("eavesdropper", "ternary"), "verdict"] == "no leak found"
    assert rows.loc[("malicious", "ternary"), "verdict"] == "no verdict"
    assert "this attack is passive" in rows.loc[("malicious", "ternary"), "note"]
    assert list(rows["note"].str.contains("a malicious agent is outside")) == [
        x == "malicious" for x, _ in rows.index
    ]


def test_the_example_leaks_though_it_harms_the_model_and_its_row_shows_the_cost(run, root):
    example = root / "examples/lying_attack.py"
    assert len(example.read_text().splitlines()) <= 30
    suite = {"model": "mlp", "trials": 1, "victim.images": 200, "defenses": ["dpsgd"], "training.rounds": 60}
    suite |= {"attacks": ["hush", "span"], "attacks.span.rounds": 2, "threats": ["malicious"]}
    lied, listened = (row for _, row in run(suite, plugins=[example]).summary.iterrows())
    assert lied["verdict"] == "leaks"
    assert lied["recognized"] > 0.1 > lied["null_recognized"]
    assert lied["victim_accuracy"] < 0.6 < 0.7 < listened["victim_accuracy"]
    assert f"and {listened['victim_accuracy']:.0%} without it" in lied["note"]
    assert "does not learn" not in lied["note"]
