"""From an ONNX model to a `Graph`, by running it symbolically.

It may import `network.graph` and `network.linear`, and nothing that searches or bounds.
"""
