"""The installed release."""

from importlib.metadata import PackageNotFoundError, version

try:
    __version__ = version("sfgdpc-sparse")
except PackageNotFoundError:
    __version__ = "unknown"

# Stands in every file that we make.
MARK = "sfgdpc-sparse"
SOURCE = f"{MARK} {__version__}"
