"""The work of an attack suite."""
