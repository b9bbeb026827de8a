"""Two networks at once: as one model, and by bounds on their difference, neuron by neuron.

It may import `bounds`, and what lies below.
"""
