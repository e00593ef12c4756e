"""From the signals of a log or a live stream to a first config."""
