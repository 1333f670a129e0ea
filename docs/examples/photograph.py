"""Mend scratches in a photograph.

The portrait of Grace Hopper is the US Navy's, in the public domain, and ships with Matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import trmanifold as trm

with cbook.get_sample_data("grace_hopper.jpg") as file:
    truth = plt.imread(file)[40:360:2, 100:420:2]
down, across = np.indices(truth.shape[:2])
scratches = ((down + 2 * across) % 45 < 7) | ((3 * down - across) % 110 < 8)
scratched = np.ma.masked_array(truth, np.dstack([scratches] * 3))

mended = trm.fill(scratched)  # still 8-bit, so within 0 to 255

error = np.sqrt(np.mean((mended[scratches] - truth[scratches].astype(float)) ** 2))
print(f"RMSE in the scratches: {error:.1f} of 255")
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
panels = {"scratched": scratched.filled(255), "mended": mended, "original": truth}
for ax, (title, image) in zip(axes, panels.items(), strict=True):
    ax.imshow(image)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("photograph.png")
print("Saved photograph.png")
