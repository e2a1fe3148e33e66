"""Three components fitted together, against deflation and PCA, on real fields."""

from sfgdpc_sparse.baselines import FPCA

from . import cases

FIELDS = {**cases.REAL, "OSTIA": cases.ostia, "Indian Pines": cases.indian_pines}
del FIELDS["sea rain"]


def compare(name, **settings):
    """NMSE and seconds of deflation and of the refit, and the NMSE of PCA."""
    values, options = FIELDS[name](), {"n_components": 3, "radius": 2, **settings}
    (before, deflated), (after, refitted) = (
        cases.timed_fit(values, "auto", refit=refit, **options) for refit in (False, True)
    )
    return {
        "PCA": FPCA(3).fit(values).nmse_[-1],
        "deflation": deflated.nmse_[-1],
        "refit": refitted.nmse_[-1],
        "first of the refit": refitted.nmse_[0],
        "deflation s": before,
        "refit s": after,
    }


class Refit:
    param_names = ["field"]
    params = [list(FIELDS) if cases.SLOW else ["rain", "OSTIA"]]
    timeout = 1800

    def setup(self, name):
        cases.warm_up("preset")
        self.figures = compare(name, **cases.FINE)

    def track_nmse_over_deflations(self, _):
        return float(self.figures["refit"] / self.figures["deflation"])

    def track_time_over_deflations(self, _):
        return self.figures["refit s"] / self.figures["deflation s"]

    track_nmse_over_deflations.unit = track_time_over_deflations.unit = "ratio"
