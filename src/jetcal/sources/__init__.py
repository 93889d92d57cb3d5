"""Where a study gets its jets: arrays, ntuples, a toy model or histogram files."""
