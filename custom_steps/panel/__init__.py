"""The steps of the spatial panel, and what they share."""
