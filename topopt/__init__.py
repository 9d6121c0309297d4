"""A continuum as a design model: filter, projection, SIMP and the delivered shape."""
