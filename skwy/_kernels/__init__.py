"""The algebra of the built-in hypotheses, for a whole block of draws at once. Arrays only.

A *kernel* is a function from a block of draws to their estimates. It gives what refitting on each
draw would give.
"""
