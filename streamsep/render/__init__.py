"""Turns a model into FIR filters, and its sources into outputs."""
