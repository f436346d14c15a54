"""How a native routine is traced, compiled by LLVM and called from XLA. No physics is here."""
