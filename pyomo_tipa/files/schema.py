"""The tables and keys of a problem file. Ranges and shapes are checked where values are used."""

import re
import tomllib
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, ValidationError

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.text import MIB, PathLike, decode, located, read_bytes, require_shallow, shown
from pyomo_tipa.files.validation import explain
from pyomo_tipa.files.versions import check_version

MOST_BYTES = MIB
STATED_ENCODING = re.compile(rb"""^[ \t]*encoding[ \t]*=[ \t]*["']([\w-]+)["']""", re.MULTILINE)

Array: TypeAlias = Any
"""A number, nested lists, a file's path, or a table with `file` and `name`, or a `Table`."""


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)

    def given(self, *leave_out: str) -> dict[str, Any]:
        """The keys that the file sets, so that Python's defaults hold for the others."""
        return {k: v for k, v in self if k in self.model_fields_set and k not in leave_out}


class Pde(Section):
    """The arguments of `poisson` and `convection_diffusion`."""

    kind: Literal["poisson", "convection_diffusion"]
    cells: int | None = None
    dimension: int | None = None
    diffusion: float | None = None
    wind: list[float] | None = None
    source_grid: Any = None
    source_height: float | None = None
    sink: Any = None
    observation: Any = None


class Shape(Section):
    name: str | None = None
    region: Any = None
    boundary: Any = None
    box: list[list[float]] | None = None
    center: list[float] | None = None
    width: float | None = None


class Source(Shape):
    power: float | None = None
    height: float | None = None
    transfer: float | None = None
    ambient: Array = None
    velocity: Any = None
    sink: Any = None


class MeshLoad(Shape):
    power: Array = None
    height: Array = None


class Mesh(Section):
    """The arguments of `mesh_problem`."""

    file: str
    sources: list[Source]
    loads: list[MeshLoad] = []
    observation: Any = None
    sensors: dict[str, list[float]] | None = None
    dirichlet: dict[str, Array] | None = None
    neumann: dict[str, Array] | None = None
    robin: dict[str, list[Array]] | None = None
    materials: dict[str, Any] | None = None
    thickness: float | None = None
    velocity: Any = None
    diffusion: Any = None
    capacity: Any = None
    reaction: Any = None
    wind: Any = None
    sink: Any = None
    radiation: dict[str, list[Array]] | None = None
    temperature_unit: str | None = None


class MatrixLoad(Section):
    """A known load: `vector` (states,) times `values` (steps,)."""

    vector: Array
    values: Array


class Matrices(Section):
    """A file for `read_system`, or each matrix by itself."""

    file: str | None = None
    mass: Array = None
    stiffness: Array = None
    load: Array = None
    observation: Array = None
    loads: list[MatrixLoad] = []


class Time(Section):
    steps: int
    step: float | None = None
    horizon: float | None = None
    scheme: str | None = None
    start: Any = None
    unit: str | None = None
    time_zone: str | None = None
    day_first: bool | None = None


class Reading(Section):
    """The arguments of `read_series` that may differ from table to table."""

    columns: list[str] | None = None
    hold: bool | None = None
    outside: Literal["refuse", "hold"] | None = None
    time_column: str | None = None
    time_scale: float | None = None
    time_zone: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class Table(Reading):
    """An `Array` that comes from a table with times."""

    file: str
    column: str | None = None


class Target(Reading):
    """One of these four."""

    values: Array = None
    centers: list[list[float]] | None = None
    seed: int | None = None
    readings: str | None = None


class Output(Section):
    """An output's place on a mesh, if no other key has defined it, and its goals."""

    point: list[float] | None = None
    region: Any = None
    boundary: Any = None
    box: list[list[float]] | None = None
    mean: bool | None = None
    target: Array = None
    weight: float | None = None
    lower: Array = None
    upper: Array = None


class Band(Section):
    """The arguments of `SoftBand`."""

    price: Array
    lower: Array = None
    upper: Array = None
    outputs: Any = None
    squared: bool | None = None


class Document(Section):
    """A whole file. The keys above the tables are fields of `Problem`."""

    version: int
    encoding: str | None = None
    max_active: int | None = None
    source_names: list[str] | None = None
    source_power: Array = None
    continuous: dict[str, list[float]] = {}
    output_names: list[str] | None = None
    output_shares: Array = None
    terminal_weight: float | None = None
    weight: Array = None
    initial_state: Array = None
    previous_control: Array = None
    held_for: Array = None
    forcing: Array = None
    output_offset: Array = None
    output_lower: Array = None
    output_upper: Array = None

    pde: Pde | None = None
    mesh: Mesh | None = None
    matrices: Matrices | None = None
    time: Time
    target: Target | None = None
    outputs: dict[str, Output] = {}
    soft_bands: list[Band] = []
    rules: list[dict[str, Any]] = []
    solver: dict[str, Any] = {}


def read_document(path: PathLike) -> Document:
    data = read_bytes(path, MOST_BYTES)
    # Only above the first table: [target] has a key of the same name, for its readings.
    stated = STATED_ENCODING.search(re.split(rb"(?m)^[ \t]*\[\[?[a-z]", data, maxsplit=1)[0])
    text = decode(data, path, encoding=stated[1].decode() if stated else None)
    require_shallow(text, path)
    with located(path):
        content = _parse(text)
        _require_small_integers(content)
        # A newer file may have keys that are unknown here, so its version speaks first.
        if "version" in content:
            check_version("problem", content["version"])
        try:
            return Document.model_validate(content)
        except ValidationError as error:
            raise InputError(explain(error, Document)) from None


def _require_small_integers(value: Any, key: str = "") -> None:
    """TOML's integers have 64 bits. Python reads longer ones, and then overflows on them."""
    if isinstance(value, dict):
        for name, entry in value.items():
            _require_small_integers(entry, f"{key}.{name}")
    elif isinstance(value, list):
        for entry in value:
            _require_small_integers(entry, key)
    elif isinstance(value, int) and value.bit_length() > 63:
        raise InputError(f"{key[1:]}: This whole number is too large.")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = " Write paths with forward slashes." if "\\" in line else ""
        raise InputError(f"Not valid TOML: {error}{line and ': ' + shown(line)}.{hint}") from None
