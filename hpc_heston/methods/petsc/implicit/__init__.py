"""Unsplit implicit steps: the method `implicit`, and the parts that other methods share with it."""
