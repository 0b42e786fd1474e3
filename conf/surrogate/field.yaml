# Season, large modes and a decaying local anomaly, on a grid with land
_target_: hybrida.surrogates.Field
modes: 16  # the most to use; those that the data do not support shrink to zero
season:
  _target_: hybrida.surrogates.Season
  periods: null  # year, day, or numbers of rows; null: the year and the day, if the record shows them
  harmonics: 3
