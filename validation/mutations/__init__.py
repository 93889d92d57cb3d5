"""Plants small bugs in the source, one at a time, and counts how many the tests catch.

mutmut does not fit, since it puts functions behind wrappers that Numba cannot compile. Cosmic Ray
runs one fixed test command for every bug, which here would take half an hour each time.
"""
