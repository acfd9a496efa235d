"""The files that a sync needs in production. A wheel carries them, so nobody needs the source."""

from pathlib import Path

from plaza2.errors import InputError

EXAMPLES = ("plaza2-sync.service", "prometheus-alerts.yml", "grafana-dashboard.json", "nightly.py")


def write_example(name: str) -> None:
    """Copy one of EXAMPLES to the current folder. Raises InputError if it is there already."""
    package = Path(__file__).parents[1]
    # They are inside the package in a wheel, and beside it in a source tree.
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    content = (folder / name).read_bytes()
    try:
        with open(name, "xb") as file:
            file.write(content)
    except FileExistsError:
        raise InputError(f"{name} exists already. Move it away to start again.") from None
