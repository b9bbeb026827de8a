"""Models, from a file or a torch module, into one `Graph` that is checked against onnxruntime.

It may import `inputs` and the table of functions, and knows nothing of properties or bounds.
"""
