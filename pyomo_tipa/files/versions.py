"""The version of each stored format. A release opens every version up to its own."""

from importlib.metadata import version as installed_version

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.text import shown

VERSIONS = {
    "problem": 1,
    "schedule": 1,
    "outputs": 1,
    "result": 1,
    "summary": 1,
    "reduction": 1,
    "states": 1,
    "comparison": 1,
    "controller": 1,
    "simulation": 1,
}


def stamp(kind: str) -> dict[str, str | int]:
    """The entries by which a stored file says what it is."""
    return {"format": f"pyomo-tipa {kind}", "version": VERSIONS[kind]}


def check_stamp(kind: str, name: object, version: object) -> None:
    """Refuse a file unless its `stamp` is of this kind, and not of a newer version."""
    if name != stamp(kind)["format"]:
        raise InputError(f"This is not a {kind} that pyomo-tipa saved.")
    check_version(kind, version)


def check_version(kind: str, version: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or version % 1:
        raise InputError(f"version must be a whole number such as 1, not {shown(version)}.")
    if version < 1:
        raise InputError(f"version must be at least 1, not {version}.")
    if version > VERSIONS[kind]:
        raise InputError(
            f"This {kind} file has version {version}, and pyomo-tipa "
            f"{installed_version('pyomo-tipa')} reads up to version {VERSIONS[kind]}. "
            "Upgrade pyomo-tipa."
        )
