"""What the general steps learn from a model's graph about a block's full conditional."""
