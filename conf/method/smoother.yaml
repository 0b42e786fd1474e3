# The smoother that matches the filter which would otherwise be used
smoother: true
lag: 10
