"""The methods that the paper compares with, and its measure of spatial dependence.

- `FPCA` is ordinary principal components of the curves.
- `SFPCA` is spatial principal components, whose filters come from the field's spectrum.
- `correlogram` measures how alike two sites' curves are, by the distance between them.
"""

from ._correlogram import correlogram
from ._fpca import FPCA
from ._sfpca import SFPCA

__all__ = ["FPCA", "SFPCA", "correlogram"]
