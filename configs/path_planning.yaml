source: drawn
path: null
grid: 12
maps: 256
held_out: 128
network: small
regularisations: [1, 0.01, 0.0001]
epochs: 24
inner_epochs: 2
batch_size: 32
top_k: 5
smoothing: 0.2
grids:  # the proximal weight, and learning rates
  prox-linear: [0.0033, 0.01, 0.03, 0.1, 0.3, 0.9]
  SGD, constant: [0.0033, 0.01, 0.03, 0.1]
  SGD, 1/sqrt(t): [0.009, 0.03, 0.1, 0.3]
  SGD, 1/t: [0.009, 0.03, 0.1, 0.3]
  SVRG: [0.0033, 0.01, 0.03, 0.1, 0.33]
  Casimir-SVRG: [0.01, 0.03, 0.1]
  Adam: [0.00011, 0.00033, 0.0009, 0.001, 0.003, 0.01, 0.03, 0.09]
tuned:
  Adam / 0.0001/n: 0.003
  Adam / 0.01/n: 0.03
  Adam / 0.01/n, tiles: 0.03
  Adam / 0.01/n, tiles, resnet: 0.00033
  Adam / 0.01/n, warcraft: 0.03
  Adam / 1/n: 0.03
  Casimir-SVRG / 0.0001/n: 0.03
  Casimir-SVRG / 0.01/n: 0.03
  Casimir-SVRG / 0.01/n, tiles: 0.03
  Casimir-SVRG / 1/n: 0.03
  SGD, 1/sqrt(t) / 0.0001/n: 0.1
  SGD, 1/sqrt(t) / 0.01/n: 0.1
  SGD, 1/sqrt(t) / 0.01/n, tiles: 0.03
  SGD, 1/sqrt(t) / 1/n: 0.1
  SGD, 1/t / 0.0001/n: 0.1
  SGD, 1/t / 0.01/n: 0.1
  SGD, 1/t / 0.01/n, tiles: 0.03
  SGD, 1/t / 1/n: 0.1
  SGD, constant / 0.0001/n: 0.03
  SGD, constant / 0.01/n: 0.01
  SGD, constant / 0.01/n, tiles: 0.03
  SGD, constant / 1/n: 0.03
  SVRG / 0.0001/n: 0.1
  SVRG / 0.01/n: 0.03
  SVRG / 0.01/n, tiles: 0.01
  SVRG / 1/n: 0.03
  prox-linear / 0.0001/n: 0.01
  prox-linear / 0.01/n: 0.03
  prox-linear / 0.01/n, tiles: 0.3
  prox-linear / 1/n: 0.03
