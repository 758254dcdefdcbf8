"""The steps of the spatial IV model, and what they share."""
