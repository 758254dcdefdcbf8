"""The steps of demand under block tariffs, and what they share."""
