problems: [wave, Burgers]
seconds: 40
grids:  # Adam's rate, and L-BFGS's history
  Adam: [0.001, 0.003, 0.01, 0.03]
  L-BFGS: [30, 100, 300]
tuned:
  Adam / Poisson: 0.01
  L-BFGS / Poisson: 100.0
  Adam / wave: 0.01
  L-BFGS / wave: 100.0
  Adam / Burgers: 0.01
  L-BFGS / Burgers: 100.0
