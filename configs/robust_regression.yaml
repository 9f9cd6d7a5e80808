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
tuned:
  prox-linear / width 64, SNR 100, n=100: 0.3
  SGD / width 64, SNR 100, n=100: 0.3
  Adam / width 64, SNR 100, n=100: 0.001
  prox-linear / width 64, SNR 100, n=300: 0.03
  SGD / width 64, SNR 100, n=300: 0.3
  Adam / width 64, SNR 100, n=300: 0.001
  prox-linear / width 64, SNR 100, n=1000: 0.03
  SGD / width 64, SNR 100, n=1000: 0.3
  Adam / width 64, SNR 100, n=1000: 0.003
  prox-linear / width 64, SNR 10000, n=100: 0.03
  SGD / width 64, SNR 10000, n=100: 0.3
  Adam / width 64, SNR 10000, n=100: 0.003
  prox-linear / width 64, SNR 10000, n=300: 0.03
  SGD / width 64, SNR 10000, n=300: 0.3
  Adam / width 64, SNR 10000, n=300: 0.01
  prox-linear / width 64, SNR 10000, n=1000: 0.03
  SGD / width 64, SNR 10000, n=1000: 0.3
  Adam / width 64, SNR 10000, n=1000: 0.003
  prox-linear / width 64, SNR 1000000, n=100: 0.03
  SGD / width 64, SNR 1000000, n=100: 0.3
  Adam / width 64, SNR 1000000, n=100: 0.01
  prox-linear / width 64, SNR 1000000, n=300: 0.03
  SGD / width 64, SNR 1000000, n=300: 0.3
  Adam / width 64, SNR 1000000, n=300: 0.01
  prox-linear / width 64, SNR 1000000, n=1000: 0.003
  SGD / width 64, SNR 1000000, n=1000: 0.3
  Adam / width 64, SNR 1000000, n=1000: 0.003
  prox-linear / width 512, SNR 100, n=100: 0.03
  SGD / width 512, SNR 100, n=100: 0.3
  Adam / width 512, SNR 100, n=100: 0.001
  prox-linear / width 512, SNR 100, n=300: 0.003
  SGD / width 512, SNR 100, n=300: 0.3
  Adam / width 512, SNR 100, n=300: 0.001
  prox-linear / width 512, SNR 100, n=1000: 0.03
  SGD / width 512, SNR 100, n=1000: 0.1
  Adam / width 512, SNR 100, n=1000: 0.001
  prox-linear / width 512, SNR 10000, n=100: 0.003
  SGD / width 512, SNR 10000, n=100: 0.3
  Adam / width 512, SNR 10000, n=100: 0.001
  prox-linear / width 512, SNR 10000, n=300: 0.003
  SGD / width 512, SNR 10000, n=300: 0.3
  Adam / width 512, SNR 10000, n=300: 0.001
  prox-linear / width 512, SNR 10000, n=1000: 0.003
  SGD / width 512, SNR 10000, n=1000: 0.3
  Adam / width 512, SNR 10000, n=1000: 0.001
  prox-linear / width 512, SNR 1000000, n=100: 0.03
  SGD / width 512, SNR 1000000, n=100: 0.3
  Adam / width 512, SNR 1000000, n=100: 0.003
  prox-linear / width 512, SNR 1000000, n=300: 0.003
  SGD / width 512, SNR 1000000, n=300: 0.3
  Adam / width 512, SNR 1000000, n=300: 0.001
  prox-linear / width 512, SNR 1000000, n=1000: 0.03
  SGD / width 512, SNR 1000000, n=1000: 0.1
  Adam / width 512, SNR 1000000, n=1000: 0.001
