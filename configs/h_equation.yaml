sizes: [100, 200, 300]
periods: [50, 100, 500]
steps: 1500
tuning_steps: 150
tolerance: 1.0e-8
grids:  # the step size of GD, and c of the others
  GD: [0.1, 0.5, 0.8, 0.9, 1]
  LM: [1.0e-13, 1.0e-12, 1.0e-11, 1.0e-10, 1.0e-09, 1.0e-06, 0.001, 1]
  GRLM: [0.001, 0.01, 0.1, 1, 10, 100, 1000]
tuned:
  GD / N=100: 0.9
  GD / N=200: 0.9
  GD / N=300: 0.9
  GRLM / N=100 m=100: 0.1
  GRLM / N=100 m=50: 0.01
  GRLM / N=100 m=500: 0.1
  GRLM / N=200 m=100: 0.01
  GRLM / N=200 m=50: 0.01
  GRLM / N=200 m=500: 0.1
  GRLM / N=300 m=100: 0.01
  GRLM / N=300 m=50: 0.01
  GRLM / N=300 m=500: 0.1
  LM / N=100: 1.0e-09
  LM / N=200: 1.0e-12
  LM / N=300: 1.0e-11
