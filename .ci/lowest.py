"""Print pyproject.toml's lower bounds as exact requirements, so that CI can try the oldest versions it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
optional = [each for name in ("files", "databases", "tables", "dask", "test") for each in extras[name]]
for requirement in [*project["dependencies"], *optional]:
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
