"""Plots as SVG text, with no script and no style sheet, so that any page or file can hold them."""
