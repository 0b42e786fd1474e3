# Polynomial in all variables, which keeps few terms and prints its equations
_target_: hybrida.surrogates.Polynomial
degree: 2
threshold: 0.025
names: null
form: ${system.form}
dt: ${oc.select:model.dt,1.0}  # the equations are in the model's time: a row lasts dt * steps
steps: ${oc.select:model.steps,${system.substeps}}
