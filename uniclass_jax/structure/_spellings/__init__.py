"""Other ways to write an operation, each rewritten to the one that an atom recognizes."""

# Importing these enters their spellings in the table.
from uniclass_jax.structure._spellings import _choices, _logarithms, _powers  # noqa: F401
from uniclass_jax.structure._spellings._respell import ARITHMETIC, ELEMENTWISE, entrywise, respell

__all__ = ["ARITHMETIC", "ELEMENTWISE", "entrywise", "respell"]
