"""The paper's simulation studies, and its comparison of the methods on real data."""

from ._application import compare
from ._reproduce import STUDIES, Row, reproduce

__all__ = ["STUDIES", "Row", "compare", "reproduce"]
