"""Summaries, diagnostics and simulation."""
