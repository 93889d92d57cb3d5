"""Calibrations in the formats that other software reads.

Each format is a module here with a function ``write(chain, target)``, which returns any warnings.
"""

EXPORT_FORMATS = {
    "correctionlib": ("correction_json", ".json"),
    "cms-txt": ("cms_text", ".txt"),
}
"""By name: the module, and the suffix that selects the format. The first is the default."""
