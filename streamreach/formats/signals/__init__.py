"""From the signals in messages and logs to samples."""
