"""The columns that a file of quotes has beside a book's. Light to import: `--help` reads it."""

from hpc_heston.books.columns import Column

QUOTE = {
    "market_price": Column("number", "The option's price."),
    "bid": Column("number", "With ask: their middle is fitted if there is no market_price."),
    "ask": Column("number", "With bid: they bound the prices in the search for arbitrage."),
    "implied_volatility": Column("number", "Fitted if there is no price: 0.2 or 20%."),
    "weight": Column("number", "Of the squared residual; 1 by default, and 0 leaves the quote out."),
}
