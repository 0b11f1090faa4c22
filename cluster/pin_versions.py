"""Write the versions that are installed here to pins/versions.txt, which `ray up` sends to every node."""

from importlib.metadata import distributions
from pathlib import Path

FILE = Path(__file__).parent / "pins" / "versions.txt"


def pins() -> str:
    """Names and versions alone: a node installs only what it needs of them, from its own package index."""
    versions: dict[str, str] = {}
    for package in distributions():
        # Without direct_url.json it came from an index. A local suffix, such as +cpu, is on no public one.
        if package.name and package.read_text("direct_url.json") is None:
            versions.setdefault(package.name.lower(), package.version.partition("+")[0])
    if "xgboost" in versions:  # its name on macOS and Windows
        versions.setdefault("xgboost-cpu", versions["xgboost"])
    return "".join(f"{name}=={version}\n" for name, version in sorted(versions.items()))


if __name__ == "__main__":
    FILE.parent.mkdir(exist_ok=True)
    FILE.write_text(pins())
