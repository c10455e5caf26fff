"""The model's components, as torch modules."""
