"""The errors that voltfed reports to users, without a traceback."""


class VoltfedError(Exception):
    """A failure whose message names its cause and its place."""

    exit_status = 1


class InputError(VoltfedError):
    """A scenario, model, profile or argument that cannot be used."""

    exit_status = 2


class RunError(VoltfedError):
    """A run that started and could not go on."""


class MessageError(RunError):
    """A message from another federate that is stale, of the wrong length or not finite."""
