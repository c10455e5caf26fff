"""Bayesian spatiotemporal Hawkes processes for coarsely located events."""
