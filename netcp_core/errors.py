"""The error that bad input raises, in every NetCP package."""


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause, for the user.

    >>> try:
    ...     ns.get_preset("sonar")
    ... except nc.InputError as error:
    ...     print("sonar" in str(error))
    True
    """
