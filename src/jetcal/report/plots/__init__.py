"""Figures, each made from finished results."""
