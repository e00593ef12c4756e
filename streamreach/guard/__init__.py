"""Find the input nearest to a wish that keeps every region safe. Any search may propose; only a forecast certifies."""
