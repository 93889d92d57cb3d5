"""From what a user types to the files that it means, and to their bytes."""
