"""Saved state: the file, an engine as plain values, and the migration of old versions."""
