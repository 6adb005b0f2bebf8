"""The semidefinite bound, its certificate, and enumeration on that."""
