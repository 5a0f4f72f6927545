"""A local worker imports this first, so that a user's attacks.py cannot stand in for our package."""

from benchmark.startup import light_imports

with light_imports():
    import benchmark.running.jobs  # noqa: F401
