"""One file for each stream method, with its settings, its report and its fitter or transform.

`registry` lists them. No code outside a method's file knows that method by name.
"""
