"""Prints a requirements file: what plaza2 needs to build and to run, each at its lowest declared version."""

import tomllib
from pathlib import Path

declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
project = declared["project"]
for requirement in sorted(
    {
        *declared["build-system"]["requires"],
        *project["dependencies"],
        *project["optional-dependencies"]["parquet"],
    }
):
    if ">=" not in requirement.partition(";")[0]:
        raise SystemExit(f"{requirement} has no lowest version. Give it one in pyproject.toml.")
    print(requirement.replace(">=", "==", 1))
