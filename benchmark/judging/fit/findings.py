"""What the tests found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fit:
    causes: tuple[str, ...] = ()  # the likely reasons why it does not fit; none if no test failed
    untested: tuple[str, ...] = ()  # what could be wrong unseen, and why

    def __add__(self, other: "Fit") -> "Fit":
        return Fit(self.causes + other.causes, self.untested + other.untested)


def fault(cause: str) -> Fit:
    return Fit(causes=(cause,))


def untested(what: str) -> Fit:
    return Fit(untested=(what,))


TRAINS_FIRST = (
    "agents train first and then send and average, which is not D-PSGD's order. "
    'Record with defense="train-then-average"'
)
SENDS_FIRST = (
    'agents send their models before they train, in D-PSGD\'s order. Record with defense="dpsgd", or record '
    "the models as they are sent, after training"
)
MIXING = "the agents average with other weights, or over another graph. Record with the run's own graph"
DROPOUT = "dropout was on, and attacks take it to be off. Train in eval mode, or without dropout"
