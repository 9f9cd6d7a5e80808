datasets: [a1a, w1a, splice]
data: null
download: false
regularisation: 0.1
periods: [100]
steps: 1000
tuning_steps: 150
tolerance: 1.0e-8
grids:  # the step size of GD, and c of the others
  GD: [0.03, 0.1, 0.3, 1, 3, 10]
  LM: [0.001, 0.01, 0.1, 1, 10, 100]
  GRLM: [0.001, 0.01, 0.1, 1, 10, 100]
tuned:
  GD / a1a: 1.0
  LM / a1a: 0.001
  GRLM / a1a m=100: 0.001
  GD / w1a: 3.0
  LM / w1a: 0.001
  GRLM / w1a m=100: 0.001
  GD / splice: 10.0
  LM / splice: 0.001
  GRLM / splice m=100: 0.001
