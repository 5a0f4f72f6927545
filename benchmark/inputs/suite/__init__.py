"""Suites: reading them, and expanding them into a plan of cells."""
