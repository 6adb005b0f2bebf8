"""Options in, result out: the stages of a solve, put together without Pyomo."""
