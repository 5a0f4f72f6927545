"""A batch of trials from end to end: simulate once, then let each attack read the transcripts."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from gossipleak.attacks.interface.attack import Attack, plan_of
from gossipleak.attacks.interface.lying import LyingAttack
from gossipleak.attacks.interface.read_plan import Doubt, ReadPlan
from gossipleak.attacks.interface.view import View
from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.data import roles
from gossipleak.benchmark.inputs.data.roles import Staging
from gossipleak.benchmark.inputs.watching import Files
from gossipleak.benchmark.inputs.world import World
from gossipleak.benchmark.judging import questions
from gossipleak.benchmark.judging.reasons import Fault
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.running.attacking.active_adversary import ActiveAdversary, Harm
from gossipleak.benchmark.running.guard import Failure
from gossipleak.benchmark.running.jobs import Outcome
from gossipleak.benchmark.training import views, wiretap
from gossipleak.benchmark.training.notebook import Notebook
from gossipleak.benchmark.training.simulator import Simulation, Truth
from gossipleak.benchmark.training.transcript.reader import Transcript
from gossipleak.gossip.network.threats import Threat
from gossipleak.gossip.numerics.draws import derive
from gossipleak.gossip.options import fresh
from gossipleak.gossip.rules.algorithm import Algorithm

_SHADOW_STARTS = 64  # that are kept, since every fit takes the same few


@dataclass(frozen=True)
class Briefing:
    """What one attack works out from public facts, once for all trials of a cell."""

    threat: Threat
    plan: ReadPlan | Failure
    fits: dict[Any, Any]  # its estimators, as they were fitted on shadow runs, and what it has prepared
    files: Files = field(default_factory=dict)  # that plug-ins read for that


@dataclass(frozen=True)
class _Reading:
    """How an attack read one trial."""

    rounds: int
    reason: str
    doubt: str
    seconds: float


class Trials:
    def __init__(
        self,
        world: World,
        defense: Algorithm,
        numbers: Sequence[int],
        scratch: Path,
        device: str = "cpu",
        staging: Staging | None = None,
    ) -> None:
        self._world, self._device, self._victim = world, device, world.setup.victim.agent
        self._simulation = Simulation(world, defense, numbers, device, staging)
        self._header = wiretap.header_of(self._simulation, 0)
        self._notebooks: list[Notebook] = []
        self._liar: ActiveAdversary | None = None
        self._shadow_start = lru_cache(_SHADOW_STARTS)(partial(world.blueprint.start, "shadow"))
        self.paths = [scratch / f"{number}.transcript" for number in numbers]

    def brief(self, threat: Threat, attack: Attack, earlier: dict[Any, Any] | None = None) -> Briefing:
        """`earlier` keeps what the cell's attacks have fitted, so that those with equal needs share it."""
        setup, images = self._world.setup, self._header.images
        if lacking := questions.put_to(attack).lacks(setup.victim, images):
            return Briefing(threat, Failure(Fault.LACKING, lacking), {})
        if isinstance(attack, LyingAttack) and not threat.lies:
            return Briefing(
                threat, Failure(Fault.LACKING, 'a malicious agent. Set threats = ["malicious"]'), {}
            )
        fits = {} if earlier is None else earlier.setdefault((repr(threat), images), {})
        start = None if self._simulation.start is None else self._shadow_start(0)
        adversary = self._adversary(threat, fits)
        blank = views.blank(self._header, self._world.graph, start, adversary, setup.training.rounds)
        with guard.seeded(derive("plan")):
            plan = guard.attempt(lambda: plan_of(attack, blank))
        if isinstance(plan, ReadPlan) and (
            setup.network.start != "public" or setup.weights
        ):  # one start for all
            ready = guard.attempt(partial(guard.prepare, attack, self._before(attack, adversary, plan)))
            plan = ready if isinstance(ready, Failure) else plan
        return Briefing(threat, plan, fits, plugins.files_read(attack, self._simulation.defense))

    def _before(self, attack: Attack, adversary: views.Adversary, plan: ReadPlan) -> View:
        """The first trial's view, before any message."""
        start = None if self._simulation.start is None else self._simulation.start[0]
        facts = views.blank(self._header, self._world.graph, start, adversary, plan.rounds)
        grants = self._grants(attack, self._simulation.truths[0], adversary.threat, plan)
        return replace(views.granted(facts, grants), _is_local=plan.local)

    def let_lie(self, attack: Attack, briefing: Briefing) -> None:
        """Have `record` ask this attack for lies, if it tells any. Then it must have one trial to itself."""
        plan, simulation = briefing.plan, self._simulation
        if not isinstance(attack, LyingAttack) or isinstance(plan, Failure):
            return
        view = self._before(attack, self._adversary(briefing.threat, briefing.fits), plan)
        ready = guard.attempt(partial(guard.prepare, attack, view))
        if isinstance(ready, View):  # else its trial fails in the same way
            self._liar = simulation.liar = ActiveAdversary(fresh(attack), ready, plan.local, simulation.stops)

    def record(self, briefings: Sequence[Briefing], kept_rounds: int = 0) -> None:
        """Simulate as far as any of the attacks reads, and keep what any of them hears.

        Every message of the first `kept_rounds` rounds is kept as well.
        """
        graph, heard, insiders = self._world.graph, [], set[int]()
        for briefing in briefings:
            threat, plan = briefing.threat, briefing.plan
            if isinstance(plan, ReadPlan):
                heard.append((plan.rounds, views.hearing(threat, graph, self._victim, plan.local)))
                insiders.update([] if plan.local else threat.insiders(graph, self._victim))

        def wanted(k: int, sender: int, receivers: Collection[int]) -> bool:
            return k < kept_rounds or any(
                k < rounds and hears(k, sender, receivers) for rounds, hears in heard
            )

        rounds = max([kept_rounds, *(rounds for rounds, _ in heard)])
        if self._liar:  # its harm shows at the run's end
            rounds = self._world.setup.training.rounds
        self._notebooks = wiretap.record(self._simulation, rounds, self.paths, wanted, sorted(insiders))

    def attack(self, attack: Attack, briefing: Briefing, count: int) -> list[Outcome]:
        """The outcomes of the first `count` trials. `briefing` is one of those that `record` was given."""
        plan, insiders = briefing.plan, briefing.threat.insiders(self._world.graph, self._victim)
        truths = [replace(truth, insiders=insiders) for truth in self._simulation.truths[:count]]
        if isinstance(plan, Failure):
            return [_outcome(attack, truth, plan) for truth in truths]
        failures = self._failures(plan, count)
        rows = [row for row in range(count) if row not in failures]
        adversary = self._adversary(briefing.threat, briefing.fits)
        seen, began = [self._view(attack, adversary, plan, row) for row in rows], time.perf_counter()
        answers = dict(zip(rows, guard.answers(attack, seen, [truths[row] for row in rows]))) | failures
        seconds = (time.perf_counter() - began) / max(1, len(rows))
        doubt = self._doubt(briefing.threat, plan)
        reading = _Reading(plan.rounds, *(doubt.code, doubt.value) if doubt else ("", ""), seconds)
        harm = [self._liar.harm(self._simulation)] if self._liar and not failures else []
        return [_outcome(attack, truth, answers[row], reading, *harm) for row, truth in enumerate(truths)]

    def _failures(self, plan: ReadPlan, count: int) -> dict[int, Failure]:
        """The trials that stopped too soon. A liar that wrecks the run keeps what it has heard by then."""
        if self._liar:
            return {0: self._liar.failure} if self._liar.failure else {}
        stops = enumerate(self._simulation.stops[:count])
        early = {row: stop for row, stop in stops if stop and stop.round < plan.rounds}
        return {row: Failure(Fault(stop.reason), f"in round {stop.round}") for row, stop in early.items()}

    def _doubt(self, threat: Threat, plan: ReadPlan) -> Doubt | None:
        if threat.lies and not (self._liar and self._liar.told):
            return Doubt.PASSIVE
        if self._liar and self._simulation.stops[0]:
            return Doubt.STOPPED
        return plan.doubt

    def _adversary(self, threat: Threat, fits: dict[Any, Any]) -> views.Adversary:
        """Each attack gets copies of its own, so that it cannot spoil the next one's."""
        world, index = self._world, roles.auxiliary(self._world.data)
        return views.Adversary(
            world.blueprint.public(world.setup.seed, self._device),
            threat,
            world.data.train.examples(index, self._device) if len(index) else None,
            self._shadow_start,
            fits,
        )

    def _grants(self, attack: Attack, truth: Truth, threat: Threat, plan: ReadPlan) -> views.Grants:
        world, train = self._world, self._world.data.train
        insiders = [] if plan.local else threat.insiders(world.graph, self._victim)
        granted = world.setup.victim.labels == "granted" and not truth.staging.canaries
        granted = granted and questions.put_to(attack).grants_labels
        return views.Grants(
            train.labels[truth.held].tolist() if granted else None,
            {agent: train.examples(truth.deal.shards[agent], self._device) for agent in insiders},
        )

    def _view(self, attack: Attack, adversary: views.Adversary, plan: ReadPlan, row: int) -> View:
        grants = self._grants(attack, self._simulation.truths[row], adversary.threat, plan)
        if grants.insiders:
            pages = self._notebooks[row].pages(grants.insiders, plan.rounds, adversary.model.device)
            grants = replace(grants, private=pages)
        return views.view(Transcript(self.paths[row]), adversary, grants, plan.rounds, plan.local)


def _outcome(attack: Attack, truth: Truth, answer: Any, *known: _Reading | Harm) -> Outcome:
    question = questions.put_to(attack)
    scored = (
        answer
        if isinstance(answer, Failure)
        else guard.attempt(lambda: question.score(attack, truth, answer))
    )
    if isinstance(scored, Failure):
        return Outcome.failed(scored, *known, *question.unanswered(truth))
    return Outcome.of(*scored.values, *known, **scored.arrays)
