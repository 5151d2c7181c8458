"""The balanced up-downwind scheme of Sun and Sheng (2019)."""
