"""The paper's studies and the benchmarks. Run each as `python -m experiments.NAME`."""
