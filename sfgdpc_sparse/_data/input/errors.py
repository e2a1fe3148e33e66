"""Errors that one step of reading raises and a later one catches, to add advice."""

from ..._base.exceptions import InputError


class MissingSampleError(InputError):
    """New data lacks a date, or another sample, that a model's curve has."""


class TimeAxisError(InputError):
    """Files cannot be joined because their times are absent, repeated or not comparable."""
