"""Fits and their run folders."""
