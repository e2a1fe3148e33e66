"""The methods that the paper compares with, and its measure of spatial dependence."""

from ._correlogram import correlogram
from ._fpca import FPCA
from ._sfpca import SFPCA

__all__ = ["FPCA", "SFPCA", "correlogram"]
