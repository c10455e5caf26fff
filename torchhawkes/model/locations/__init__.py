"""Priors on where events really happened."""
