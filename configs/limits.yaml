stages: 200
fastest: 0.8
steps: 50
