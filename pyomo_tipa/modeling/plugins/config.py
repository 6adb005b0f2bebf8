"""The plugins' configuration: Pyomo's usual settings, and the solver's options beside them."""

from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigValue, Path
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.runtime.options import Options, parse_options


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("not a function")
    return value


# What users of other solvers call the options that all solvers have.
ALIASES = {"timelimit": "time_limit", "mipgap": "rel_gap"}
SETTINGS = {
    "warmstart": (Bool, False, "Start from the variables' present values."),
    "warmstart_discrete_vars": (Bool, False, "Pyomo's other name for warmstart."),
    "logfile": (Path(), None, "A file for the progress table."),
    "report_timing": (Bool, False, "Print the time of each stage."),
    "callback": (_function, None, "A function that gets each Progress record."),
    "executor": (None, None, "A concurrent.futures executor or Dask client for the search."),
    "reduction": (None, None, "A reduction of the model's one system, for the search to use."),
}


class Config(BranchAndBoundConfig):
    """An option may be given by its name, or within `solver_options`. None means its default."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        # Most results are unproven, so they raise only if the user asks for that.
        raising = self.get("raise_exception_on_nonoptimal_result")
        raising.set_default_value(None)
        raising.reset()
        for name, (domain, default, description) in SETTINGS.items():
            self.declare(name, ConfigValue(default, domain=domain, description=description))
        for name, field in Options.model_fields.items():
            if name not in self:
                self.declare(name, ConfigValue(description=field.description))


def configure(standing: Any, keywords: Mapping[str, Any]) -> tuple[Any, Options]:
    """The configuration and the options of one call. The solver's own config stays as it is."""
    config = standing(preserve_implicit=True)
    given = option_values(standing.solver_options.value()) | _direct(standing)
    for name, value in keywords.items():
        name = ALIASES.get(name, name)
        if name in ("options", "solver_options", "options_string"):
            given |= option_values(value or {})
        elif name not in config:
            raise InputError(unknown_name("argument", name, config.keys()))
        elif name not in Options.model_fields:
            _set(config, name, value)
    # The call's own keywords come last, as the most specific.
    given |= option_values(
        {k: v for k, v in keywords.items() if ALIASES.get(k, k) in Options.model_fields}
    )
    # Pyomo's convention for all cores.
    if given.get("threads") == 0:
        del given["threads"]
    options = parse_options(given)
    for name in given:
        config[name] = getattr(options, name)
    return config, options


def _set(config: Any, name: str, value: Any) -> None:
    try:
        config[name] = value
    except ValueError:
        raise InputError(f"Argument {name} cannot be {value!r}.") from None


def _direct(config: Any) -> dict[str, Any]:
    return option_values({name: config[name] for name in Options.model_fields})


def option_values(given: Any) -> dict[str, Any]:
    """Options from a mapping, or from a string such as "seed=1 effort=2"."""
    if isinstance(given, str):
        words = (word.strip("'\"").partition("=") for word in given.split())
        given = {name: value.strip("'\"") for name, _, value in words if name}
        if "skip" in given:
            given["skip"] = given["skip"].split(",")
    if not hasattr(given, "items"):
        raise InputError(f"options must be a dictionary, not {given!r}.")
    return {ALIASES.get(name, name): value for name, value in given.items() if value is not None}
