"""The docking loop: train a controller and its certificate, verify them, and repeat.

It may import what `workflows` may.
"""
