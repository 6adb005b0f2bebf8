"""Twenty instances at the paper's size, with the best values known before this solver."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.problem.problem import Problem

PDES = {"poisson": poisson, "convection_diffusion": convection_diffusion}


@dataclass(frozen=True)
class Instance:
    name: str
    pde: str
    max_active: int
    target_centers: list[list[float]]
    best_known: float

    def problem(self, **overrides: Any) -> Problem:
        given = {"max_active": self.max_active, "target_centers": self.target_centers}
        return PDES[self.pde](**({"cells": 64, "steps": 40} | given | overrides))


def instances() -> list[Instance]:
    records = json.loads(Path(__file__).with_suffix(".json").read_text())
    return [Instance(**record) for record in records]
