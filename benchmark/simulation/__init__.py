"""Synchronous decentralized training, for many trials at once."""
