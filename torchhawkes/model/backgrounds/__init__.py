"""Background rates."""
