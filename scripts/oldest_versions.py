"""Print pip constraints that hold each dependency at the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = {**project["optional-dependencies"], "dev": [], "docs": []}
for requirement in [*project["dependencies"], *(one for extra in extras.values() for one in extra)]:
    if lowest := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        print(f"{lowest[1]}=={lowest[2]}")
