"""A controller: planning a few steps ahead, again and again, from states or readings."""
