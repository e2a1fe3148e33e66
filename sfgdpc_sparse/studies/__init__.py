"""The paper's simulation studies, and its comparison of the methods on real data.

`reproduce` repeats a simulation study, and sets its figures beside the paper's. `compare` fits
FPCA, SFPCA and SFGDPC to your own data.
"""

# _reproduce: the list of studies, and the loop over their replications. Start here.
# _replications: one replication of each study.
# _published: the paper's figures.
# _application: the comparison on real data.

from ._application import compare
from ._reproduce import STUDIES, Row, reproduce

__all__ = ["STUDIES", "Row", "compare", "reproduce"]
