"""Translate each host's calls and names. There are no statistics here.

`lifelines` and `statsmodels` hold the classes that users build, and neither imports the other. They share `keywords`
(arguments declared once), `rows` (new and fitted rows), `copying`, and the methods of every fit: `predicting` and
`fitted`. It offers `analysis` those shared modules, `prediction.Prediction`, and each host's `named` classes.
"""
