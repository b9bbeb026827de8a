"""Networks too large to multiply out: the root is found on the model's own operators.

It may import the rest of `bounds`. It gives the search a fold where that is small, and the graph
behind the same `Program` where it is not.
"""
