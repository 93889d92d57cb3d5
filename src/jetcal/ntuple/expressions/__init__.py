"""The expressions that users write for branches and cuts: parsed, never executed as code."""
