"""Code that proves policies safe, for every model of a model set and every noise within its bound."""
