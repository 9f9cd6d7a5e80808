samples: [100, 300, 1000]
snrs: [1.0e+2, 1.0e+4, 1.0e+6]
widths: [64, 512]
epochs: 100
inner_epochs: 5
batch_size: 64
grids:  # the proximal weight, and learning rates
  prox-linear: [0.003, 0.03, 0.3]
  SGD: [0.03, 0.1, 0.3]
  Adam: [0.001, 0.003, 0.01]
