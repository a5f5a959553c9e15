"""Turns a model into FIR filters or Wiener-filtered spectra."""
