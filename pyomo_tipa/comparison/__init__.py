"""Several solvers on one problem, and the table of how they did."""
