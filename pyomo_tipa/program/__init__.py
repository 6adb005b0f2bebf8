"""The quadratic program that every algorithm sees, and the way to it and back."""
