"""Print pip constraints that pin each dependency to the lowest version that is declared."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = (name for names in project["optional-dependencies"].values() for name in names)
for requirement in [*project["dependencies"], *extras]:
    if floor := re.fullmatch(r"([\w-]+)>=([\w.]+)", requirement):
        print(f"{floor[1]}=={floor[2]}")
