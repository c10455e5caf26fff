"""Pairwise passes on plain tensors."""
