samples: [100, 300, 1000]
snrs: [1.0e+2, 1.0e+4, 1.0e+6]
widths: [64, 512]
epochs: 100
inner_epochs: 5
batch_size: 64
grids:  # the proximal weight, and learning rates
  prox-linear: [3.0e-06, 3.0e-05, 0.0003, 0.003, 0.03, 0.3, 3]
  SGD: [0.03, 0.1, 0.3, 0.9, 2.7]
  Adam: [0.00011, 0.00033, 0.001, 0.003, 0.01, 0.033]
tuned:
  Adam / width 512, SNR 100, n=100: 0.00033
  Adam / width 512, SNR 100, n=1000: 0.00033
  Adam / width 512, SNR 100, n=300: 0.00033
  Adam / width 512, SNR 10000, n=100: 0.001
  Adam / width 512, SNR 10000, n=1000: 0.001
  Adam / width 512, SNR 10000, n=300: 0.001
  Adam / width 512, SNR 1000000, n=100: 0.003
  Adam / width 512, SNR 1000000, n=1000: 0.001
  Adam / width 512, SNR 1000000, n=300: 0.001
  Adam / width 64, SNR 100, n=100: 0.001
  Adam / width 64, SNR 100, n=1000: 0.003
  Adam / width 64, SNR 100, n=300: 0.001
  Adam / width 64, SNR 10000, n=100: 0.003
  Adam / width 64, SNR 10000, n=1000: 0.003
  Adam / width 64, SNR 10000, n=300: 0.01
  Adam / width 64, SNR 1000000, n=100: 0.01
  Adam / width 64, SNR 1000000, n=1000: 0.003
  Adam / width 64, SNR 1000000, n=300: 0.01
  SGD / width 512, SNR 100, n=100: 0.9
  SGD / width 512, SNR 100, n=1000: 0.1
  SGD / width 512, SNR 100, n=300: 0.3
  SGD / width 512, SNR 10000, n=100: 0.3
  SGD / width 512, SNR 10000, n=1000: 0.3
  SGD / width 512, SNR 10000, n=300: 0.3
  SGD / width 512, SNR 1000000, n=100: 0.3
  SGD / width 512, SNR 1000000, n=1000: 0.1
  SGD / width 512, SNR 1000000, n=300: 0.3
  SGD / width 64, SNR 100, n=100: 0.9
  SGD / width 64, SNR 100, n=1000: 0.3
  SGD / width 64, SNR 100, n=300: 0.3
  SGD / width 64, SNR 10000, n=100: 0.3
  SGD / width 64, SNR 10000, n=1000: 0.3
  SGD / width 64, SNR 10000, n=300: 0.3
  SGD / width 64, SNR 1000000, n=100: 0.3
  SGD / width 64, SNR 1000000, n=1000: 0.3
  SGD / width 64, SNR 1000000, n=300: 0.3
  prox-linear / width 512, SNR 100, n=100: 0.03
  prox-linear / width 512, SNR 100, n=1000: 0.03
  prox-linear / width 512, SNR 100, n=300: 0.003
  prox-linear / width 512, SNR 10000, n=100: 0.003
  prox-linear / width 512, SNR 10000, n=1000: 3.0e-05
  prox-linear / width 512, SNR 10000, n=300: 3.0e-05
  prox-linear / width 512, SNR 1000000, n=100: 0.03
  prox-linear / width 512, SNR 1000000, n=1000: 0.03
  prox-linear / width 512, SNR 1000000, n=300: 3.0e-05
  prox-linear / width 64, SNR 100, n=100: 0.3
  prox-linear / width 64, SNR 100, n=1000: 0.03
  prox-linear / width 64, SNR 100, n=300: 0.03
  prox-linear / width 64, SNR 10000, n=100: 0.03
  prox-linear / width 64, SNR 10000, n=1000: 0.03
  prox-linear / width 64, SNR 10000, n=300: 0.03
  prox-linear / width 64, SNR 1000000, n=100: 0.03
  prox-linear / width 64, SNR 1000000, n=1000: 0.003
  prox-linear / width 64, SNR 1000000, n=300: 0.03
