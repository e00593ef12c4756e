"""Response models: a reading is a weighted sum of filtered inputs, plus a residual that follows a drifting load.

docs/responses.md explains them, and docs/guarantee.md gives the proof.
"""
