"""Plain NumPy versions, written from the papers, that share nothing with the library."""
