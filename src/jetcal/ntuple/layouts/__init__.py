"""Which branches of a file hold the jets: presets, guesses and the notes of skims."""
