"""Named groups of jet flavours."""

FLAVOUR = "flavour"
"""The variable that holds the PDG code of a jet's parton. Its sign is ignored."""

FLAVOUR_GROUPS = {"uds": (1, 2, 3), "c": (4,), "b": (5,), "g": (21,)}
