"""The fit of one set of guesses to all rounds: what it recognizes after local steps, and what it costs."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import Field

from gossipleak.attacks import Unmix
from gossipleak.benchmark.running.attacking.trials import Trials
from gossipleak.gossip.network.threats import Eavesdropper
from gossipleak.gossip.rounds.agents import Agents
from gossipleak.gossip.rules.algorithm import DEFENSES, Algorithm, register
from scripts.bench.measure import Line, world

_CLIENTS = {
    "model": "mlp",
    "data.source": "mnist",
    "victim.images": 200,
    "network.topology": "complete",
    "network.agents": 3,
    "training.local_steps": 20,
    "training.rounds": 16,
}
_ADAMW = {"training.optimizer": "adamw", "training.weight_decay": 0.01, "training.reset_optimizer": True}
# Each case's rule, step size, other settings, and the share that must be recognized beyond the null.
_CASES: dict[str, tuple[str, float, dict[str, Any], float]] = {
    "SGD": ("average-updates", 0.05, {}, 0.7),
    "Adam": ("average-updates", 0.001, {"training.optimizer": "adam"}, 0.35),
    "AdamW, reset in each round": ("average-updates", 0.001, _ADAMW, 0.35),
    "SGD, the top tenth with error feedback": ("top-tenth", 0.05, {}, 0.25),
}
_BRIEF = 30  # steps of the fit, where only its growth is measured


class TopTenth(Algorithm):
    """Clients send the largest tenth of each update, and add the rest to their next."""

    name = "top-tenth"
    mixes_models = False

    eta: float = Field(0.05, gt=0)

    def round(self, agents: Agents, k: int) -> None:
        update = agents.memory["waiting"] + agents.train(self.eta) - agents.x
        threshold = update.abs().kthvalue(int(0.9 * update.shape[1]), 1, keepdim=True).values
        sent = update * (update.abs() > threshold)
        agents.memory["waiting"] = update - sent
        agents.x = agents.x + agents.broadcast(sent).average(as_sent=True)


def _attacked(attack: Unmix, rule: str, eta: float, changes: dict[str, Any]) -> tuple[float, float]:
    """The attack's seconds, and the share recognized beyond the null."""
    with tempfile.TemporaryDirectory() as folder:
        trials = Trials(world(_CLIENTS | changes), DEFENSES.build(rule, {"eta": eta}), [0], Path(folder))
        briefing = trials.brief(Eavesdropper(), attack)
        trials.record([briefing])
        record = trials.attack(attack, briefing, 1)[0].record
    return record["seconds"], record["recognized"] - record["null_recognized"]


def lines() -> Iterator[Line]:
    register(TopTenth)
    for name, (rule, eta, changes, target) in _CASES.items():
        seconds, share = _attacked(Unmix.parse({}, ""), rule, eta, changes)
        yield Line(f"Recognized after 20 local steps: {name}", share, at_least=target)
        yield Line(f"That fit's time over a minute: {name}", seconds / 60, f"{seconds:.0f} s", at_most=1)
    brief, adam = Unmix.parse({"set_steps": _BRIEF}, ""), _CASES["Adam"]
    few, many = (_attacked(brief, *adam[:2], adam[2] | {"training.rounds": k})[0] / k for k in (16, 64))
    yield Line("The fit's time for a round, of 64 over of 16", many / few, at_most=1.2)
