sizes: [100, 200, 300]
periods: [50, 100, 500]
steps: 1500
tuning_steps: 150
tolerance: 1.0e-8
grids:  # the step size of GD, and c of the others
  GD: [0.1, 0.5, 0.8, 0.9, 1.0]
  LM: [1, 10, 100, 1000]
  GRLM: [1, 10, 100, 1000]
tuned:
  LM / N=100: 1.0
  GRLM / N=100 m=50: 1.0
  GRLM / N=100 m=100: 1.0
  GRLM / N=100 m=500: 1.0
  LM / N=200: 1.0
  GRLM / N=200 m=50: 1.0
  GRLM / N=200 m=100: 1.0
  GRLM / N=200 m=500: 1.0
  LM / N=300: 1.0
  GRLM / N=300 m=50: 1.0
  GRLM / N=300 m=100: 1.0
  GRLM / N=300 m=500: 1.0
  GD / N=100: 0.9
  GD / N=200: 0.9
  GD / N=300: 0.9
