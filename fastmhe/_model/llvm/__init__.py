"""From an expression graph or a matrix to LLVM IR."""
