"""Planners of backup policies: without feedback, with feedback, and braking for a body among obstacles."""
