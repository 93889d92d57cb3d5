"""What every layer shares: errors, option checking and safe file access."""
