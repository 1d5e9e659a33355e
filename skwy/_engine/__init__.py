"""A family of hypotheses, run over blocks of draws.

A `family` is bound to the data, and `pairing` gives it draws that have passed the `design_checks`.
`run` has workers evaluate each block (`evaluation`) and reduce it to counts (`reducers`).
"""
