"""Configs: reading them, and the sections that say where data come from and go to."""
