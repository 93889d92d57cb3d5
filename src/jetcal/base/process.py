"""What is known of this process."""

is_jetcals_own = False
"""It is the jetcal command, with no program of the user's around it."""

has_remote_files = False
"""Libraries then have threads of their own, which a fork would lack and an exit would wait for."""
