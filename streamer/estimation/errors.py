"""The errors that are the user's to fix."""


class InputError(ValueError):
    """Bad usage or bad input. The message gives the place, the cause and the cure."""


class WrongBatteryError(InputError):
    """The samples cannot come from the battery that the model describes."""
