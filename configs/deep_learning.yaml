tasks: [images, text]
seconds: {images: 2, text: 8}
grids:  # Peak rates
  Adam: [0.003, 0.01, 0.03, 0.1]
  SGD: [0.1, 0.3, 0.55, 1]
tuned:
  Adam / Python's help: 0.01
  Adam / digits: 0.03
  SGD / Python's help: 0.55
  SGD / digits: 0.3
