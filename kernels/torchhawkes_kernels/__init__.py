"""Pairwise passes on plain tensors."""

import os

# A forked child inherits torch's pool without its threads, and would wait for them for ever. The hook is
# here so that it is set before any fork, however late the kernels themselves are imported.
forked = False


def _note_fork() -> None:
    global forked
    forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
