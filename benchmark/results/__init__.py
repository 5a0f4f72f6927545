"""Measurements as tables: collecting, storing and summarizing them."""
