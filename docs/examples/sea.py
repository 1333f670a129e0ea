"""Fill the clouds in two years of sea surface temperature, and say how sure each fill is.

The data is the Met Office's OSTIA analysis, as shipped with iris-sample-data. The clouds are
made up, so that the truth under them is known.
"""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import xarray as xr

import trmanifold as trm

with xr.open_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")) as file:
    truth = file["surface_temperature"].isel(time=slice(24), longitude=slice(200, 345)).load()
noise = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=truth.shape), (0, 3, 5))
cloudy = truth.where(noise < np.quantile(noise, 0.6))

fit = trm.complete(cloudy, where=truth.notnull().any("time"))  # land does not exist
print(fit)

result = fit.to_xarray(interval=0.9)
filled, low, high = result.data_vars.values()
hidden = cloudy.isnull() & truth.notnull()
error = float(np.sqrt(((filled - truth) ** 2).where(hidden).mean()))
covered = float(((low <= truth) & (truth <= high)).where(hidden).mean())
print(f"Under the clouds: RMSE {error:.2f} K, and {covered:.0%} within their 90% interval")

figure, axes = plt.subplots(3, figsize=(8, 4.5), layout="constrained")
panels = {"observed (K)": cloudy, "filled (K)": filled, "width of the 90% interval (K)": high - low}
for ax, (title, field) in zip(axes, panels.items(), strict=True):
    scale = {"cmap": "magma"} if "width" in title else {"cmap": "turbo", "vmin": 293, "vmax": 302}
    field.isel(time=18).plot(ax=ax, add_labels=False, **scale)
    ax.set(title=title, facecolor="0.85")
figure.savefig("sea.png")
print("Saved sea.png")
