"""A truss as a design model: its responses, its collapse by overload and fatigue, and its sizing."""

__all__: list[str] = []
