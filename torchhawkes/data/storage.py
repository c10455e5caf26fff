"""Arrays and a JSON header in one .npz file that loads without pickle."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchhawkes.errors import InputError

FORMAT_VERSION = 1


def save_arrays(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write the file whole or not at all. numpy would pickle columns of text, so they go in the header."""
    text = {name: array.tolist() for name, array in arrays.items() if array.dtype.kind == "O"}
    plain: dict[str, Any] = {name: array for name, array in arrays.items() if name not in text}
    encoded = json.dumps({"format_version": FORMAT_VERSION, **header, "text": text}).encode()
    partial = Path(f"{os.fspath(path)}.partial")
    try:
        with partial.open("wb") as file:
            np.savez_compressed(file, header=np.frombuffer(encoded, dtype=np.uint8), **plain)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load_arrays(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays that `save_arrays` wrote."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop("header").tobytes())
        version = header["format_version"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing, damaged or not a file of saved events ({error})") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, not {FORMAT_VERSION}; upgrade torchhawkes")
    return header, arrays | {name: np.array(text, dtype=object) for name, text in header["text"].items()}
