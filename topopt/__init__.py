"""A continuum as a design model: SIMP, filters, stress, uncertain material, damage and the delivered shape.

Its modules are reached through a problem file, so none of their names is public.
"""

__all__: list[str] = []
