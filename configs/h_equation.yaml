sizes: [100, 200, 300]
periods: [50, 100, 500]
steps: 1500
tuning_steps: 150
tolerance: 1.0e-8
grids:  # the step size of GD, and c of the others
  GD: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
  LM: [1, 10, 100, 1000]
  GRLM: [1, 10, 100, 1000]
