"""Models into one small typed graph, checked against onnxruntime."""
