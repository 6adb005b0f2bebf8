"""What a problem and a schedule mean to an engineer: temperatures, costs and warnings."""
