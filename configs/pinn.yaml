problems: [wave, Burgers]
seconds: 20
grids:  # Adam's rate, and L-BFGS's history
  Adam: [0.0009, 0.003, 0.01, 0.03, 0.09, 0.27]
  L-BFGS: [30, 100, 300, 900]
tuned:
  Adam / Burgers: 0.09
  Adam / wave: 0.003
  L-BFGS / Burgers: 100
  L-BFGS / wave: 300
