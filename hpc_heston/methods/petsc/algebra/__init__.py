"""Distributed matrices, and the linear and complementarity problems that implicit steps solve with them."""
