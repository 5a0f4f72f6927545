"""The report card: the user's defenses beside the suite's own, and what was not tested."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import pandas as pd

from gossipleak.benchmark.judging import metrics, rating, verdicts
from gossipleak.benchmark.judging.columns import records
from gossipleak.benchmark.reporting import leakage, phrases
from gossipleak.benchmark.reporting.names import Names
from gossipleak.benchmark.reporting.parts import Card, Entry, Finding, Grid, Opening
from gossipleak.benchmark.running.output.manifest import Manifest

_THREATS = {"eavesdropper": "an eavesdropper", "curious": "a curious agent", "colluding": "colluders"}
_ACTIVE = "active adversaries, who alter or forge messages."
_OTHER_ACTIVE = "active adversaries who alter others' messages, or send what no honest agent could."
_ACCURACIES, _TRAFFIC = ("Accuracy, even data", "Accuracy, uneven data"), "Traffic, bits for each weight"
_ABSENT = Entry("no result")
_KEY = (
    "Each leak is the worst over attacks and threats. A ? means that the attacks reached no verdict, so a "
    "low number does not show privacy. A small victim holds {small}, a large one {ordinary}. Epsilons and "
    "costs are those of the large victim, if there is one."
)
Rule = Callable[[pd.DataFrame], Entry]  # from the rows of one defense to its cell
_two_places = "{:z.2f}".format


def _largest(question: str, column: str, write: Callable[[float], str]) -> Rule:
    """The worst in `column`, among the attacks that were put this question."""

    def rule(rows: pd.DataFrame) -> Entry:
        rows = rows[rows["question"] == question]
        if rows[column].isna().all():
            return _ABSENT
        verdict = rating.of_defense(rows, every_topic=False).verdict
        most = records(
            rows.sort_values(column, ascending=not metrics.of(column).higher_leaks, kind="stable")
        )[0]
        mark = "" if verdict in verdicts.CONCLUSIVE else "?"
        return Entry(write(most[column]) + mark + leakage.qualifier(column, most))

    return rule


def _bound(column: str) -> Rule:
    def rule(rows: pd.DataFrame) -> Entry:
        if rows[column].isna().all():
            return Entry("none")
        epsilon, uncovered = rows[column].max(), rows["threat_name"][rows[column].isna()].unique()
        notes = ["so large an epsilon guarantees nothing"] if epsilon > verdicts.EMPTY_EPSILON else []
        notes += [f"nothing is proven against: {phrases.listed(uncovered)}"] if len(uncovered) else []
        is_claim = any(leakage.qualifier(column, row) for row in records(rows))
        return Entry(f"{epsilon:.3g}{leakage.CLAIMED * is_claim}", note="; ".join(notes))

    return rule


def _lowest(column: str) -> Rule:
    def rule(rows: pd.DataFrame) -> Entry:
        if rows[column].isna().all():
            return _ABSENT
        least = records(rows.loc[[rows[column].idxmin()]])[0]
        return Entry(f"{least[column]:.1%}{leakage.qualifier(column, least)}")

    return rule


def _traffic(rows: pd.DataFrame) -> Entry:
    return Entry(f"{rows['bits_per_value'].max():.3g}") if rows["bits_per_value"].notna().any() else _ABSENT


def _verdict(rows: pd.DataFrame) -> Entry:
    if rows.empty:
        return _ABSENT
    ruling = rating.of_defense(rows)
    return Entry(ruling.verdict, ruling.verdict, ruling.note)


def _lines(attacked: pd.DataFrame, names: Names) -> Iterator[tuple[str, pd.DataFrame, Rule]]:
    """Each line's name, the rows that it draws on, and its rule."""
    small, ordinary = rating.with_few_images(attacked), rating.with_minibatches(attacked)
    costed = ordinary if len(ordinary) else attacked  # a small victim distorts a calibrated defense's noise
    even = pd.Series(
        [names.settings(row).get("split", "even") == "even" for row in records(costed)], costed.index, bool
    )
    floor, ceilings = small["floor_ssim"].mean(), costed["epsilon_ceiling"].dropna().round(2).unique()
    floor_text = f" (baseline {floor:.2f})" if pd.notna(floor) else ""
    ceiling_text = f" (ceiling {ceilings[0]:.2f})" if len(ceilings) == 1 else ""
    yield (
        "Small victim: images re-identified",
        small,
        _largest("rebuilding", "reidentified", phrases.percent),
    )
    yield f"Small victim: SSIM{floor_text}", small, _largest("rebuilding", "ssim", _two_places)
    if (small["measure"] == "auc").any():
        yield "Small victim: membership AUC", small, _largest("members", "auc", _two_places)
    if ordinary["recognized"].notna().any():
        yield (
            "Large victim: images recognized",
            ordinary,
            _largest("selecting", "recognized", phrases.percent),
        )
    yield "Large victim: images recovered", ordinary, _largest("selecting", "recovered", phrases.percent)
    yield "Large victim: membership AUC", ordinary, _largest("members", "auc", _two_places)
    yield "Large victim: TPR at 1% FPR", ordinary, _largest("members", "tpr_at_1pct", phrases.percent)
    for attack, rows in attacked[attacked["question"] == "inferring"].groupby("attack", sort=False):
        null = _two_places(rows["null_inference_error"].mean())
        yield f"{attack}: error (null {null})", rows, _largest("inferring", "inference_error", _two_places)
    yield f"Measured epsilon{ceiling_text}", costed, _largest("coins", "epsilon_lower", _two_places)
    yield "Epsilon, add or remove", costed, _bound("epsilon")
    yield "Epsilon, derived", costed, _bound("epsilon_derived")
    yield "Epsilon, replace one", costed, _bound("epsilon_swap")
    honest = costed["lies"].isna()
    for line, rows in zip(_ACCURACIES, (costed[even & honest], costed[~even & honest])):
        yield line, rows, _lowest("accuracy")
        if rows["alone_accuracy"].notna().any():
            yield f"{line}, if trained alone", rows, _lowest("alone_accuracy")
    if not honest.all():
        yield "Victim's accuracy under an active attack", costed[~honest], _lowest("victim_accuracy")
    yield _TRAFFIC, costed, _traffic
    for victim, rows in (("Small", small), ("Large", ordinary)):
        for threat, own in rows.groupby("threat_name", sort=False):
            yield f"{victim} vs {threat}", own, _verdict


def _scope(attacked: pd.DataFrame, names: Names) -> str:
    settings = [names.settings(row) for row in records(attacked.drop_duplicates("scene_name"))]
    models = [phrases.model(name) for name in attacked["model"].unique()]
    sources = [phrases.setting("source", one.get("source", "?")) for one in settings]
    graphs = [f"a {one.get('topology', '?')} of {one.get('agents', '?')}" for one in settings]
    tried = {"Models": models, "data": sources, "graphs": graphs}
    others = [f"{kind} other than {phrases.listed(dict.fromkeys(words))}" for kind, words in tried.items()]
    faced = {names.threat(threat)[0] for threat in attacked["threat"]}
    missing = [words for threat, words in _THREATS.items() if threat not in faced]
    active = _OTHER_ACTIVE if (attacked["lies"] > 0).any() else _ACTIVE
    longer = f"more than {attacked['training_rounds'].max():.0f} rounds"
    return "; ".join([*others, longer, *missing, active])


def _undecided(rows: pd.DataFrame) -> Iterator[str]:
    """The attacks that gave no verdict, by reason."""
    silent = rows[rows["verdict"].isin([verdicts.NO_VERDICT, verdicts.NO_CONTROL])]
    for note, own in silent.groupby("note", sort=False):
        attacks = own["attack"].unique()
        count = f"{len(own)} of {rows['attack'].isin(attacks).sum()} cases"
        yield f"No verdict from {phrases.listed(attacks)} in {count}: {note}."


def _held(rows: pd.DataFrame) -> str:
    return phrases.listed(map(phrases.images_held, rows["victim_images"].unique()), "or") or "(none was run)"


def _whom(rows: pd.DataFrame, tried: pd.DataFrame) -> str:
    threats = rows["threat_name"].unique()
    is_all = len(threats) == tried["threat_name"].nunique() > 2
    return "every adversary tried" if is_all else phrases.listed(f"the {threat}" for threat in threats)


def _leak(heading: str, rows: pd.DataFrame) -> Finding:
    """What the attacks on one topic got at worst, and who can get some of it."""
    verdict = rating.of_defense(rows, every_topic=False).verdict
    leaking = rows[rows["verdict"].isin(verdicts.LEAKING)]
    if leaking.empty:
        texts = {
            verdicts.NO_LEAK: f"no leak found by {phrases.listed(rows['attack'].unique())}.",
            verdicts.NO_LEARNING: "inconclusive, because the model does not learn.",
        }
        return Finding(heading, verdict, texts.get(verdict, "no verdict, so privacy is not shown."))
    worst = leaking.sort_values("leak", ascending=False, kind="stable").iloc[0]
    bound = "" if verdict == verdicts.LEAKS else f" ({verdict.removeprefix('leaks ')})"
    return Finding(
        heading, verdict, f"{leakage.in_short(worst)} at worst{bound}; leaks to {_whom(leaking, rows)}."
    )


def _cost(cells: Mapping[str, Sequence[Entry]], place: int, control: int | None) -> Finding:
    """From the card's own cells, beside those of no defense."""
    accuracy = next((cells[line] for line in _ACCURACIES if cells[line][place] != _ABSENT), None)
    texts = []
    for words, entries in (("accuracy {}", accuracy), ("{} bits for each weight", cells[_TRAFFIC])):
        if entries and entries[place] != _ABSENT:
            beside = "" if control in (None, place) else f" (no defense: {entries[control or 0].text})"
            texts.append(words.format(entries[place].text) + beside)
    return Finding("Cost", "", f"{', '.join(texts) or _ABSENT.text}.")


def _answer(name: str, attacked: pd.DataFrame, cost: Finding) -> Opening:
    """Of one defense: what leaks, to whom, and at what cost."""
    attacks = attacked[attacked["defense_name"] == name]
    images = attacks[attacks["question"].isin(["rebuilding", "selecting"])]
    members = attacks[attacks["question"] == "members"]
    topics = {
        "A small victim's images": rating.with_few_images(images),
        "A large victim's images": rating.with_minibatches(images),
        "Membership": rating.with_minibatches(members) if len(rating.with_minibatches(members)) else members,
        "Other facts": attacks[attacks["question"].isin(["inferring", "gradients"])],
        "Privacy audit, any victim": attacks[attacks["question"] == "coins"],
    }
    leaks = [_leak(heading, rows) for heading, rows in topics.items() if len(rows)]
    return Opening(f"{name}: {_verdict(attacks).text}.", [*leaks, cost])


def make(about: Manifest, attacked: pd.DataFrame, names: Names) -> Card:
    """`attacked` has every attack's row, with its names."""
    beside = [entry.get("name") for entry in about.suite.get("beside", []) if isinstance(entry, dict)]
    is_own = ~(attacked["defense"].isin(beside) & (attacked["options"] == ""))
    own = list(attacked["defense_name"][is_own].unique())
    defenses = list(dict.fromkeys([*own, *attacked["defense_name"]]))
    lines = [
        (name, [rule(rows[rows["defense_name"] == defense]) for defense in defenses])
        for name, rows, rule in _lines(attacked, names)
    ]
    untested = [_scope(attacked, names), *_undecided(attacked[is_own] if own else attacked)]
    key = _KEY.format(
        small=_held(rating.with_few_images(attacked)), ordinary=_held(rating.with_minibatches(attacked))
    )
    figures = (entry.text.replace("?", "") for _, entries in lines for entry in entries)
    key = " ".join([key, *leakage.mark_notes(figures), *names.warnings()])
    controls = attacked["defense_name"][attacked["control"] == 1]
    control = defenses.index(controls.iloc[0]) if len(controls) else None
    answers = [
        _answer(name, attacked, _cost(dict(lines), place, control))
        for place, name in enumerate(own or defenses)
    ]
    grid = Grid(f"Report card: {phrases.listed(own or defenses)}", defenses, lines)
    return Card(grid, len(own), key, untested, answers)
