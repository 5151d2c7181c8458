"""The four papers' schemes, each on its own transformed equation."""
