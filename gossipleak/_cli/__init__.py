"""The command line. Parsing imports nothing heavy, so that help and usage errors come at once."""
