"""Calibrations in the formats that other software reads.

Each format is a module here with a function ``contents(request)``. That returns the bytes of each
file, and adds to `request.notes` what the user should be told.
"""

EXPORT_FORMATS = {
    "correctionlib": ("correctionlib_json", ".json"),
    "cms-txt": ("cms_text", ".txt"),
    "atlas": ("atlas", ".config"),
}
"""By name: the module, and the suffix that selects the format. The first is the default."""
