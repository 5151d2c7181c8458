"""The fourth-order compact scheme of Düring and Fournié (2010)."""
