"""The installed release."""

from importlib.metadata import PackageNotFoundError, version

try:
    __version__ = version("sfgdpc-sparse")
except PackageNotFoundError:
    __version__ = "unknown"
