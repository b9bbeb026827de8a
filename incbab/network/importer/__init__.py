"""From an ONNX model to a `Graph`, by running it symbolically.

It may import `network.graph` and `network.nodes`, and nothing that searches or bounds.
"""
