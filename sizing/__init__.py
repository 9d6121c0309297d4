"""A truss as a design model: responses, collapse and fatigue."""
