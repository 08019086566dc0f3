"""Print the lowest declared version of every dependency, as pip constraints."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["bayes"], *extras["dask"]]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
