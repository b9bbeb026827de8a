"""What we take, in the terms of VNN-LIB 2.0: each question, and how to answer it."""


def _operators() -> list[str]:
    from incbab.network.importer.operators import OPERATORS

    # Left out: those that we take only in part, such as a Loop whose length is constant.
    return sorted(OPERATORS.keys() - {"If", "Loop", "Resize", "Scaler", "Upsample"})


ANSWERS = {
    "onnx-opset-versions": lambda: ["7", "23"],
    "vnnlib-versions": lambda: ["1.0", "2.0"],
    "onnx-element-types": lambda: ["real", "float16", "float32", "float64"],
    "onnx-operators": _operators,
    "hidden-node-theories": lambda: ["NH", "H"],
    "multiple-input-output-theories": lambda: ["SIO", "MIO"],
    "multiple-network-theories": lambda: ["SNET", "MENET", "MINET", "MNET"],
    "multiple-node-comparison-theories": lambda: ["SNC", "MNC"],
    "arithmetic-complexity-theories": lambda: ["BND", "OUTC", "LIN", "POLY"],
    "optimised-disjunctive-reasoning": lambda: ["true"],
    "serialise-assignments": lambda: ["true"],
}
