"""From a log to a model and its bounds, with a report on how well they do."""
