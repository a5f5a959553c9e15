"""Blind source separation of whole spectrograms, with pyroomacoustics' array conventions."""

from ._algorithms import fastmnmf, ilrma, regularized_fastmnmf

__all__ = ["fastmnmf", "ilrma", "regularized_fastmnmf"]
