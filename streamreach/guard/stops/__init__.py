"""A body's measured stop: the bound on its way, and the check of each real stop against that bound."""
