"""The kinds of step. `acceptance` judges a trial of any kind."""
