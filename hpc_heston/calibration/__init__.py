"""From market quotes to volatilities and to a fitted model."""
