import numpy as np


def parse_numbers(values: np.ndarray, decimal: str | None, name: str) -> np.ndarray:
    return values.astype(float)
