"""Optimizers that solve many independent problems at once."""
