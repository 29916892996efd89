"""What solvers write: OpenFOAM cases, Nek5000 fields, and whatever VTK reads."""
