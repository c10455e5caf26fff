"""Starting points, samplers, adaptation and chains."""
