"""Proven privacy bounds. The quantizer's is about states and the Gaussian one about examples."""

import logging
from functools import cache


def quantizer_delta(spacing: float) -> float:
    """Theorem 3 of Wang and Başar: one message is (0, 1/r)-private. At 1 the bound says nothing."""
    return min(1.0, 1 / spacing)


def composed_delta(delta: float, rounds: int) -> float:
    """The delta of `rounds` messages, each (0, delta)-private. A state held at 0 or at 1 attains it."""
    return 1 - (1 - delta) ** rounds


@cache
def gaussian_epsilon(noise: float, sample_rate: float, rounds: int, delta: float) -> float:
    """Epsilon of the Poisson-sampled Gaussian mechanism, from dp-accounting's Rényi accountant."""
    import dp_accounting  # takes a second, and most suites never need it

    # It logs each Rényi order that it leaves out, which only loosens the bound.
    logging.getLogger("absl").setLevel(logging.ERROR)
    accountant = dp_accounting.rdp.RdpAccountant()
    event = dp_accounting.PoissonSampledDpEvent(sample_rate, dp_accounting.GaussianDpEvent(noise))
    accountant.compose(event, rounds)
    return float(accountant.get_epsilon(delta))
