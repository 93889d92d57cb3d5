"""The public functions and the work behind each command: a study joined to its output."""
