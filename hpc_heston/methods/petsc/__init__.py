"""The unsplit methods, `implicit` and `ts`, and the PETSc algebra that they share."""
