"""The work behind the commands: a file for each, named after it."""
