"""MMA, and the strategies that put reliability targets on any design model.

Its modules are reached through `betaform.app`, so none of their names is public.
"""

__all__: list[str] = []
