import os

import pytest
from hypothesis import HealthCheck, settings

from sfgdpc_sparse._solvers.direct.cholmod import INSTALL_HINT, cholmod_installed

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("SFGDPC_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cholmod") and not cholmod_installed():
        if os.environ.get("CI"):
            pytest.fail(f"CI must test CHOLMOD. {INSTALL_HINT}")
        pytest.skip("scikit-sparse is not installed")


@pytest.fixture
def command(capsys):
    """Run `sfgdpc` in this process: its exit code, standard output and standard error."""
    from sfgdpc_sparse._command.main import main

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
