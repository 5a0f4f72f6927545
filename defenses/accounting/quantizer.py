"""The quantizer's bound, which is about states and not about examples."""


def quantizer_delta(spacing: float) -> float:
    """Theorem 3 of Wang and Başar: one message is (0, 1/r)-private. At 1 the bound says nothing."""
    return min(1.0, 1 / spacing)


def composed_delta(delta: float, rounds: int) -> float:
    """The delta of `rounds` messages, each (0, delta)-private. A state held at 0 or at 1 attains it."""
    return 1 - (1 - delta) ** rounds
