"""What a user can set, and the record of the settings that a result was made with."""
