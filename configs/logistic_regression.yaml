datasets: [a1a, w1a, splice]
data: null
download: false
regularisation: 0.1
periods: [100]
steps: 1000
tuning_steps: 150
tolerance: 1.0e-8
grids:  # the step size of GD, and c of the others
  GD: [0.03, 0.1, 0.3, 1, 3, 10, 33, 110]
  LM: [1.0e-07, 1.0e-05, 0.001, 0.1, 1, 10]
  GRLM: [1.0e-07, 1.0e-05, 0.001, 0.1, 1, 10]
tuned:
  GD / a1a: 1
  GD / splice: 33
  GD / w1a: 3
  GRLM / a1a m=100: 1.0e-05
  GRLM / splice m=100: 1.0e-05
  GRLM / w1a m=100: 1.0e-05
  LM / a1a: 1.0e-05
  LM / splice: 1.0e-05
  LM / w1a: 1.0e-05
