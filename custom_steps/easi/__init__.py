"""The steps of the EASI demand system, and what they share."""
