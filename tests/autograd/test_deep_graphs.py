import subprocess
import sys

import pytest

# In a thread with a small stack, a short chain does what a long one does in the main thread.
PROGRAM = """
import threading, torch, torch_gn

start, factor = torch.ones(2, 2, requires_grad=True), torch.ones(2, 2, requires_grad=True)
optimizer = torch_gn.RGGN([start, factor])
states = []

def loss():
    x = start
    for _ in range(8000):
        x = (x * factor).sin()
    states[:] = [x]
    return x.square().sum()

def train():
    {step}
    states.clear()
    print(optimizer.last_step.gradient_norm > 0)

threading.stack_size(2**19)
threading.Thread(target=train).start()
"""


@pytest.mark.parametrize(
    "step",
    ["optimizer.step(loss)", "(done := loss()).backward(); optimizer.step(lambda: done); del done"],
    ids=["in the closure", "before it"],
)
def test_a_long_chain_of_operations_is_freed_without_a_crash(step):
    program = PROGRAM.format(step=step)
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "True\n"), result.stderr
