"""Writing to a run folder safely: one writer at a time, and every file whole or not at all."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchhawkes.data.storage import replacing, unwritable
from torchhawkes.errors import InputError

FORMAT_VERSION = 1
LOCK = ".lock"


@contextmanager
def locked(folder: Path, *, new: bool = False) -> Iterator[None]:
    """Hold the folder against other processes. The system drops the lock however its holder ends."""
    if new:
        require_unused(folder)
    lock = FileLock(folder / LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another process is writing to {folder}: wait for it, or stop it.") from None
    except OSError as error:
        raise unwritable(folder, error) from None
    try:
        if new:
            require_unused(folder)
        yield
    finally:
        lock.release()


def require_unused(folder: Path) -> None:
    if (folder / "run.json").exists():
        raise InputError(
            f"{folder} already holds a run. Choose another out, or continue it: torchhawkes resume {folder}"
        )
    if folder.exists() and (not folder.is_dir() or any(path.name != LOCK for path in folder.iterdir())):
        raise InputError(f"{folder} exists and is not an empty folder: choose another out.")


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as partial:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2)
        partial.write_text(text + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is missing or damaged ({error}).") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, not {FORMAT_VERSION}: upgrade torchhawkes.")
    return content
