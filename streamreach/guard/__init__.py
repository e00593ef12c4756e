"""The guard: a predictive safety filter. Start reading at filter.py, and then rules.py."""
