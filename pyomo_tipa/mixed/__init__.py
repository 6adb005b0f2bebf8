"""The search that chooses continuous variables together with the integers."""
