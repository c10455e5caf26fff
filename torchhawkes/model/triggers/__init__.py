"""Triggering functions."""
