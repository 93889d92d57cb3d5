"""From the columns of a chunk to matched and selected pairs of jets, with a cut flow."""
