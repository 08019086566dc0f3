"""Translate each host's calls and names. There are no statistics here.

`lifelines` and `statsmodels` hold the classes that users build, and neither imports the other. They share `copying` and
`naming`, and take the methods of every fit from `nhsurv.results`.
"""
