"""The files that `jetcal fill` writes, and how they are added."""
