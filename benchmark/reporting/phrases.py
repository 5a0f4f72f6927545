"""The words for each model, setting, defense, attack and threat. Unknown ones keep their own names."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, get_args

import pandas as pd

from gossipleak.benchmark.inputs.attack_plan import CONTROL, is_control
from gossipleak.benchmark.judging.columns import spelt
from gossipleak.defenses.gaussian import Gaussian
from gossipleak.gossip.network.precision import Precision

Values = Mapping[str, Any]  # options, by their keys
_MODELS = {"mlp": "MLP", "lenet": "LeNet", "paper-cnn": "the paper's CNN", "linear": "linear model"}
_DEFENSES = {"dpsgd": "D-PSGD (no defense)", "gaussian": "DP-SGD"}
_NOISY = {"gaussian", "decor", "muffliato", "private-choco"}  # the name says nothing without the noise
_PHRASES = {  # by "key=value", or else by key
    "noise": "noise {}",
    "epsilon": "epsilon {}",
    "clip": "clip {}",
    **{f"wire={kind}": f"sent in {kind}" for kind in get_args(Precision)},
    "eta": "step size {}",
    "estimator=tracking": "tracked gradient",
    "estimator=difference": "two messages",
    "prior=true": "with prior",
    "prior=false": "no prior",
    "gentle=true": "gentle",
    "gentle=false": "full force",
    "round": "round {}",
    "iterations": "{} iterations",
    "restarts": "{} restarts",
    "shadows": "{} shadows",
    "canaries": "{} canaries",
    "kind=gradient": "gradients",
    "kind=None": "worst-case images",
    "kind=worst-case": "worst-case images",
    "kind=ordinary": "natural images",
    "guesses": "{} guesses",
}
_SETTINGS = {
    "source=mnist": "MNIST",
    "source=mnist-sample": "bundled MNIST",
    "source=fashion-mnist": "Fashion-MNIST",
    "source=cifar10": "CIFAR-10",
    "source": "{}",
    "resize": "{} pixels a side",
    "resize=None": "full-size images",
    "topology": "{} graph",
    "agents": "{} agents",
    "agent": "victim {}",
    "start": "{} start",
    "rounds": "trained {} rounds",
    "batch_size": "batches of {}",
    "local_steps=1": "1 local step",
    "local_steps": "{} local steps",
    "optimizer=sgd": "SGD",
    "optimizer=adam": "Adam",
    "optimizer=adamw": "AdamW",
    "reset_optimizer=true": "optimizer reset in each round",
    "weight_decay": "weight decay {}",
    "split=even": "even data",
    "split=by-label": "data split by label",
    "split=dirichlet": "Dirichlet split",
    "augment=true": "random crops and flips",
    "seed": "seed {}",
}
_TAPS = {"first": "from round {}", "last": "until round {}", "every": "1 round in {}"}


def _phrase(key: str, value: Any, known: dict[str, str]) -> str:
    if template := known.get(f"{key}={spelt(value)}") or known.get(key):
        return template.format(spelt(value))
    return f"{key.replace('_', ' ')} = {'none' if value is None else spelt(value)}"


def listed(words: Iterable[str], last: str = "and") -> str:
    """As in "a, b and c"; with semicolons where the words have commas of their own."""
    *others, final = list(words) or [""]
    if any("," in word for word in (*others, final)):
        return "; ".join([*others, final])
    return f"{', '.join(others)} {last} {final}" if others else final


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Only 0 and 1 are shown as 0% and 100%."""
    if 0 < share < 0.0005:
        return "<0.1%"
    if 0.9995 <= share < 1:
        return ">99.9%"
    return f"{share:.1%}" if 0 < share < 0.0095 or 0.99 < share < 1 else f"{share:.0%}"


def model(name: str) -> str:
    return _MODELS.get(name, name)


def setting(key: str, value: Any) -> str:
    return _phrase(key, value, _SETTINGS)


def option(key: str, value: Any) -> str:
    return _phrase(key, value, _PHRASES)


def images_held(count: float) -> str:
    return "a full share of images" if math.isnan(count) else counted(count, "image")


def family(name: str, options: Values | None = None) -> str:
    """A defense, whatever its options, unless those make a defense of D-PSGD."""
    if name == CONTROL and not is_control(name, options or {}):
        return "D-PSGD"
    return _DEFENSES.get(name, name)


def defense(name: str, options: Values, defaults: Values, unsaid: Collection[str] = ()) -> str:
    """Such as "ternary over DP-SGD, epsilon 3, r = 2". All of `options` are named, but those in `unsaid`."""
    own = {key: value for key, value in options.items() if value is not None}
    head = family(name, options)
    if isinstance(own.get("local"), Mapping) and "name" in own["local"] and "local" not in unsaid:
        local = dict(own.pop("local"))
        inner = str(local.pop("name"))
        usual = {"noise": Gaussian.model_fields["noise"].default}
        head += f" over {defense(inner, local, usual, {'noise', 'epsilon'}.intersection(unsaid))}"
    if name in _NOISY:
        known = {**defaults, **options}
        strength = "noise" if known.get("epsilon") is None else "epsilon"
        rest = {key: value for key, value in own.items() if key not in ("noise", "epsilon")}
        own = {strength: known[strength]} | rest if strength in known else rest
    return ", ".join([head, *(option(key, value) for key, value in own.items() if key not in unsaid)])


def attack(name: str, options: Values, trained: float) -> str:
    """`trained` is the number of rounds in the run, which no attack can exceed."""
    words = [name]
    for key, value in options.items():
        if key == "rounds":
            limited = isinstance(value, int) and not value >= trained
            words.append(f"first {value} rounds" if limited else "all rounds")
        elif (key, value) != ("norm", None):  # images have none
            words.append(option(key, value))
    return ", ".join(words)


def threat(name: str, options: Values) -> str:
    if name == "curious":
        return f"curious agent {options['agent']}" if "agent" in options else "curious neighbour"
    if name == "colluding":
        agents = options.get("agents")
        return f"colluding agents {listed(map(str, agents))}" if agents else "colluding neighbours"
    if name == "malicious":
        agents = options.get("agents")
        who = f"malicious agents {listed(map(str, agents))}" if agents else "malicious neighbour"
        return who + " on its own links" * (options.get("hears") == "own")
    if links := options.get("links"):
        name += f" on {listed(f'{i}-{j}' for i, j in links)}"
    return ", ".join([name, *(_phrase(key, x, _TAPS) for key, x in options.items() if key != "links")])


def training_alone(accuracies: pd.Series) -> list[str]:
    """The sentence that stands under every comparison of accuracies. Older results have none."""
    ends = dict.fromkeys(f"{end:.3f}" for end in accuracies.agg(["min", "max"]).dropna())
    return (
        [f"Agents that train alone, and so send nothing, reach accuracy {' to '.join(ends)}."] if ends else []
    )


def deltas(found: pd.Series) -> list[str]:
    """The sentence that stands under every epsilon."""
    texts = [f"{delta:.2g}" for delta in found.dropna().unique()]
    return (
        [f"An epsilon is for the agent with the fewest examples, at delta {listed(texts, 'or')}."]
        if texts
        else []
    )
