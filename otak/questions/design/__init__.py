"""The cheapest design that is reliable enough."""
