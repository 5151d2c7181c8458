"""The method `ts`: the central differences under PETSc's time integrators."""
