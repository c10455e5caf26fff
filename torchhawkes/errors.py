"""The error that the command line reports without a traceback."""


class InputError(ValueError):
    """Something that the user can put right: a file, an option or a run folder.

    The message names the cause and says what to do about it.
    """
