"""Vensim's files as text and numbers: the modelling language, settings, data and spreadsheets.

`models.vensim` runs and fits what is read here.
"""
