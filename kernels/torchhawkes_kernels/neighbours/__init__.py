"""Passes over the pairs of each event with the earlier events near it, for triggers of any shape."""
