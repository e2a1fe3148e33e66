"""The means and standard deviations that Pathmanathan, Seow, Otto and Dabo-Niang report.

A table maps each (condition, quantity) to a (mean, standard deviation) for each component. The
quantity is "radius" for the radius that SFGDPC chose, or else the method whose NMSE this is, with
all components up to that one. L is SFPCA's filter radius.
"""

Table = dict[tuple[str, str], list[tuple[float, float]]]

# Table 1 and Table S1, from 1,000 replications.
SFARMA: Table = {
    ("gaussian", "FPCA"): [(0.5990, 0.0427), (0.3719, 0.0316), (0.2357, 0.0218)],
    ("gaussian", "SFPCA"): [(0.4697, 0.0394), (0.2938, 0.0220), (0.1950, 0.0155)],
    ("gaussian", "SFGDPC"): [(0.4708, 0.0378), (0.2863, 0.0200), (0.1852, 0.0119)],
    ("gaussian", "radius"): [(1.000, 0.000), (1.004, 0.063), (1.002, 0.045)],
    ("t5", "FPCA"): [(0.6019, 0.0425), (0.3729, 0.0303), (0.2365, 0.0208)],
    ("t5", "SFPCA"): [(0.4751, 0.0396), (0.2966, 0.0231), (0.1965, 0.0169)],
    ("t5", "SFGDPC"): [(0.4752, 0.0378), (0.2889, 0.0206), (0.1862, 0.0121)],
    ("t5", "radius"): [(1.000, 0.000), (1.004, 0.063), (1.007, 0.083)],
}

# Table 2 and Table S2. These and the rest are from 100 replications.
TRANSFER: Table = {
    ("nonstationary", "FPCA"): [(0.3634, 0.0397), (0.2109, 0.0268), (0.0982, 0.0127)],
    ("nonstationary", "SFPCA"): [(0.0819, 0.0087), (0.0561, 0.0071), (0.0497, 0.0068)],
    ("nonstationary", "SFGDPC"): [(0.0506, 0.0051), (0.0334, 0.0035), (0.0247, 0.0027)],
    ("nonstationary", "radius"): [(2.00, 0.000), (1.19, 0.394), (1.10, 0.302)],
    ("stationary", "FPCA"): [(0.3511, 0.0358), (0.1991, 0.0239), (0.0889, 0.0107)],
    ("stationary", "SFPCA"): [(0.0795, 0.0085), (0.0534, 0.0069), (0.0469, 0.0065)],
    ("stationary", "SFGDPC"): [(0.0453, 0.0043), (0.0297, 0.0032), (0.0221, 0.0024)],
    ("stationary", "radius"): [(2.00, 0.000), (1.25, 0.435), (1.07, 0.256)],
}

# Table S3.
RADIUS: Table = {
    ("baseline", "radius"): [(2, 0)],
    ("small field", "radius"): [(1, 0)],
    ("large field", "radius"): [(2, 0)],
    ("higher noise", "radius"): [(2, 0)],
    ("lag-zero loading", "radius"): [(0, 0)],
    ("larger radius", "radius"): [(2, 0)],
}

# Table S4. Its 40×40 fields are those of Table 2.
FILTER_RADIUS: Table = {
    ("40x40", "SFPCA L=3"): [(0.1423, 0.0194), (0.1278, 0.0223), (0.1264, 0.0237)],
    ("40x40", "SFPCA L=5"): [(0.1080, 0.0117), (0.0825, 0.0117), (0.0765, 0.0113)],
    ("40x40", "SFPCA L=7"): [(0.0906, 0.0097), (0.0651, 0.0084), (0.0588, 0.0081)],
    ("40x40", "SFPCA L=9"): TRANSFER["nonstationary", "SFPCA"],
    ("40x40", "SFGDPC"): TRANSFER["nonstationary", "SFGDPC"],
    ("60x60", "SFPCA L=9"): [(0.0744, 0.0060), (0.0545, 0.0053), (0.0495, 0.0052)],
    ("60x60", "SFPCA L=11"): [(0.0686, 0.0055), (0.0485, 0.0046), (0.0434, 0.0046)],
    ("60x60", "SFPCA L=13"): [(0.0648, 0.0053), (0.0446, 0.0042), (0.0395, 0.0041)],
    ("60x60", "SFPCA L=14"): [(0.0634, 0.0053), (0.0432, 0.0042), (0.0380, 0.0041)],
    ("60x60", "SFGDPC"): [(0.0435, 0.0028), (0.0260, 0.0018), (0.0192, 0.0014)],
}
