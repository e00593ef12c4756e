"""The likely box: a point forecast in a band that is steered by its own misses. It guarantees no single forecast."""
