# Try a ladder of models on a table, and average those that forecast best
rungs: null  # a list of those to try; null climbs as far as that pays
average: 4  # the most rungs to average
