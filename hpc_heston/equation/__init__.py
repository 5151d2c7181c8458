"""The PDE as data: its terms, its tails, and the problem that a contract makes of it."""
