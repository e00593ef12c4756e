"""What a model is made of: terms as text, as one graph, and the functions in them."""
