"""Which failures are the user's to put right, and how each is said in one line."""

import re

from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    InstantiationException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from torchhawkes.errors import InputError


def explain(error: BaseException) -> str | None:
    """Return one line for a fault in the input. A fault in code gets None, and so keeps its traceback."""
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    for cause in causes:
        if isinstance(cause, InputError):
            return str(cause)
    text = " ".join(str(error).split())
    if isinstance(error, MissingConfigException) and error.options:
        return f"There is no {error.missing_cfg_file}: choose from {', '.join(error.options)}."
    if isinstance(error, ConfigCompositionException) and (
        key := re.match(r"Could not override '(.+?)'", text)
    ):
        return f"Unknown option {key[1]!r}: --help lists the options, and +{key[1]}=... adds a new key."
    if isinstance(error, OverrideParseException):
        reason = text.partition(" See https")[0]
        return f"Cannot read {error.override!r} ({reason}). Quote odd values twice: key=\"'value'\"."
    if isinstance(error, MissingMandatoryValue):
        return "Name a run folder." if error.full_key in ("run", "runs") else f"Give {error.full_key}=..."
    if isinstance(error, InstantiationException):
        return text.partition(", set env var")[0].partition(" full_key")[0]
    if isinstance(error, HydraException | OmegaConfBaseException | YAMLError):
        return text.partition(" Config search path")[0].partition(" See https")[0]
    if isinstance(error, MemoryError):
        return "Out of memory: try fewer workers."
    return text if isinstance(error, OSError | NotImplementedError) else None
