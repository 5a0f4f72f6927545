"""Optimizers that work on many independent problems at once."""
