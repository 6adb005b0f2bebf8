"""Every option of the solver, declared once."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.runtime.limits import available_cores

Stage = Literal["penalty", "beam", "annealing", "patterns", "windows", "tree"]


class Options(BaseModel):
    """The solver's options. None leaves a choice to the variant."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    variant: Literal["default", "mor-tipa", "tipa"] = Field(
        "default", description="The method: ours, or one of the paper's two as printed."
    )
    time_limit: float | None = Field(
        None, ge=0, description="Seconds after which the best point so far is returned."
    )
    seed: int = Field(0, ge=0, description="Seed of all random choices.")
    threads: int | None = Field(None, ge=1, description="Cores to use. All if left out.")
    rel_gap: float = Field(1e-6, ge=0, description="The relative gap that counts as optimal.")
    abs_gap: float = Field(0.0, ge=0, description="The absolute gap that counts as optimal.")
    prove: bool = Field(
        False, description="Spend the time left after the search on the lower bound."
    )
    effort: float = Field(
        1.0, gt=0, description="Scales how long the search goes on without a gain."
    )
    skip: tuple[Stage, ...] = Field(
        (), description=f"Stages of the default variant to leave out: {', '.join(get_args(Stage))}."
    )
    reduced_order: int | None = Field(
        None, ge=1, description="Order of the reduced model. Chosen by its error if left out."
    )
    newton: Literal["direct", "gmres", "gmres-reduced"] | None = Field(
        None,
        description="Newton solver of the printed variants: direct, GMRES with the paper's "
        "preconditioner, or GMRES preconditioned by the reduced model's direct solve.",
    )
    eps0: float | None = Field(None, gt=0, description="The first penalty parameter.")
    sigma: float | None = Field(
        None, gt=0, lt=1, description="The factor by which the penalty parameter shrinks."
    )
    feasibility_tolerance: float = Field(
        0.1, gt=0, lt=0.5, description="How near its rounding a point counts as binary."
    )
    gamma: float | None = Field(
        None, gt=0, description="What replaces a negative diagonal entry of a Newton matrix."
    )
    p_max: int = Field(
        1000, ge=1, description="Local solves without a gain that end a printed variant."
    )
    perturbation: Literal["spread", "per-step"] = Field(
        "spread", description="Flip theta sources over the whole horizon, or theta in each step."
    )
    theta: int | None = Field(
        None,
        ge=1,
        description="Flips per perturbation. If left out, 5 % of steps times max_active when "
        "spread, and 1 per step.",
    )
    radius: float | None = Field(
        None, gt=0, description="Sources are adjacent within this distance, in the maximum norm."
    )

    @property
    def cores(self) -> int:
        """`threads`, or else the cores that this process may use."""
        return self.threads or available_cores()


def parse_options(given: Mapping[str, Any]) -> Options:
    """Options from names and values, or an `InputError` that names the wrong one."""
    for name in given:
        if name not in Options.model_fields:
            raise InputError(unknown_name("option", name, Options.model_fields))
    plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in given.items()}
    if plain.get("time_limit") == np.inf:
        plain["time_limit"] = None
    try:
        return Options(**plain)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"Option {first['loc'][0]}: {first['msg']}, not {first['input']!r}."
        ) from None
