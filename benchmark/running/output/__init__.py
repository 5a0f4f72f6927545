"""The output folder: its formats, and writing to it safely."""
