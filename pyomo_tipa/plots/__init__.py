"""Pictures of problems and results. Each function returns a Matplotlib figure or animation."""

from pyomo_tipa.plots.comparison import plot_comparison
from pyomo_tipa.plots.curves import plot_hankel, plot_progress
from pyomo_tipa.plots.outputs import plot_outputs
from pyomo_tipa.plots.schedule import plot_schedule
from pyomo_tipa.plots.state import animate, plot_overview, plot_state

__all__ = [
    "animate",
    "plot_comparison",
    "plot_hankel",
    "plot_outputs",
    "plot_overview",
    "plot_progress",
    "plot_schedule",
    "plot_state",
]
