"""Quantization and sparsification, which several defenses share."""
