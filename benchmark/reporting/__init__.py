"""Stored results for people: tables, figures and one HTML page."""
