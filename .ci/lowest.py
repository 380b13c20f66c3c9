"""Print pyproject.toml's lower bounds as exact requirements, so that CI can try the oldest versions it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["files"], *extras["tables"], *extras["dask"], *extras["test"]]:
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
