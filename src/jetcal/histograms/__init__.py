"""What a pass over pairs gathers for a study, and the files in which that is stored and added."""
