"""Running the command line in this process, which saves importing torch for each test."""

import contextlib
import io
import os
import sys
from typing import NamedTuple
from unittest import mock

from torchhawkes.cli.main import main

SHORT = ["sampler=hmc", "sampler.chains=1", "sampler.warmup=20", "sampler.draws=10", "searches=1"]


class Ended(NamedTuple):
    code: int
    out: str
    err: str


def torchhawkes(*arguments):
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["torchhawkes", *map(str, arguments)]),
        mock.patch.object(sys, "path", list(sys.path)),
        mock.patch.dict(os.environ),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    return Ended(code, out.getvalue(), err.getvalue())
