pendulum_steps: 200
car_steps: 500
