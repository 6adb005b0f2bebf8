"""The penalty loop, the searches for binary points, and the lower bounds."""
