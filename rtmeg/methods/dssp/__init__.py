"""Dual signal subspace projection: the streams `dssp`, `bdssp` and `cbdssp`.

`stage.py` chooses between the published form (`fixed.py`) and the one that learns (`learning.py`).
"""
