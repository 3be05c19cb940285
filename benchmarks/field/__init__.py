"""Calls that published libraries make to scipy's minimisers, on the data that they bundle.

Each runs twice: as the library made it, and with only `method=scipy_newton.newton` changed. The
libraries are those of `requirements.txt` in this folder, which needs Python 3.12. Unix only.
"""
