"""The quadratic bound, which knows how the open ReLUs move together.

Three files decide: `reduced`, `convexity` and `rule`. The others only propose multipliers.
"""
