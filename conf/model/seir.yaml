# SEIR epidemic in age classes, by the day (made-up young, adult and old classes)
_target_: hybrida.models.SEIR
population: [1.2e6, 3.2e6, 0.8e6]
reproduction: 2.5
severe_by_age: [0.1, 1.0, 4.0]
fatal_by_age: [0.0, 1.0, 15.0]
dt: 1.0
steps: 1
