"""Attacking a recording, with no simulator."""
