"""Transcripts: every message as it crossed the wire. docs/formats.md gives the layout."""
