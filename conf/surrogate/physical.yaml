# The physical model itself, with its parameters learned
physics: ${model}
learn: null  # the first guess for each parameter to learn, as {forcing: 6}; null: all, as they are
