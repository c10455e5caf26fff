"""Speed and memory, beside PyKeOps. `make bench` runs them."""
