problems: [Poisson, Burgers]
seconds: 20
grids:  # Adam's rate, and L-BFGS's history
  Adam: [0.001, 0.003, 0.01]
  L-BFGS: [30, 100]
tuned:
  Adam / Poisson: 0.01
  L-BFGS / Poisson: 100.0
  Adam / Burgers: 0.01
  L-BFGS / Burgers: 100.0
