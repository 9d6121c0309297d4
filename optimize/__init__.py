"""MMA, and the strategies that put reliability targets on any design model."""
