"""The two constants by which the kernels allow for floating point."""

# Each bound gives up this share of `Ranges.scale` for every unit of a neuron's multipliers.
# It is 8,192 float64 roundings; the caller enlarges the scale where more can occur.
ROUNDING = 2.0**-40
TINY = 1e-30  # keeps a divisor from zero, in float32 too
