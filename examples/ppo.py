"""Balances a pole by PPO in stable-baselines3."""

import argparse

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from torch_gn import RGGN

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--baseline", action="store_true", help="use Adam")
baseline = parser.parse_args().baseline

policy_kwargs = {} if baseline else {"optimizer_class": RGGN}

environment = make_vec_env("CartPole-v1", n_envs=4, seed=0)
agent = PPO("MlpPolicy", environment, n_steps=512, policy_kwargs=policy_kwargs, seed=0)
agent.learn(12_000)
reward, _ = evaluate_policy(agent, environment, n_eval_episodes=20, deterministic=False)
print(f"mean reward: {np.mean(reward):.3g}")
