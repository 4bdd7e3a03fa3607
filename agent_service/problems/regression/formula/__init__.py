"""Model formulas and conditions on rows, as R and statsmodels users write them.

They arrive over the network, so they are read by a closed grammar, and never run as Python.
"""
