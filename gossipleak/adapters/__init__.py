"""Recorders for other frameworks. Each imports its framework, so none is imported unless it is asked for."""
