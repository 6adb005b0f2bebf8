"""The way from a formulation to a program, and back."""
