"""Figures, each one column of a paper wide unless it holds a grid of images."""
