"""Folders mirror the package. `references` has the independent NumPy versions, and `helpers` what tests share."""
