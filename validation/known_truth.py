"""Jets whose centre depends on eta, pileup and a track count in a known way."""

import numpy as np


def centre(x, eta, rho, tracks):
    a = np.abs(eta)
    gaps = 0.12 * np.exp(-(((a - 1.45) / 0.11) ** 2) / 2) + 0.15 * np.exp(
        -(((a - 3.1) / 0.16) ** 2) / 2
    )
    scale = (0.95 - 0.3 * (x / 10) ** -0.5) * (1 - 0.02 * a - gaps)
    from_tracks = 1 - 0.1 * np.tanh(tracks / 12 - 1) * (x / 20) ** -0.2
    return x * scale * from_tracks + 0.35 * (rho - 15) * (1 + 0.12 * a)


def width(x, rho):
    return np.sqrt(4 + 0.4 * rho + 0.6 * x + (0.04 * x) ** 2)


def jets(seed, size, skew=0.08):
    """Truth, reco and the features. `centre` is the median of reco."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(2000**-0.5, 13**-0.5, size) ** -2
    features = {
        "eta": rng.uniform(-4.5, 4.5, size),
        "rho": rng.gamma(6, 2.5, size),
        "tracks": rng.poisson(rng.choice([2.0, 3.0], size) * np.log(x)).astype(float),
    }
    t = rng.standard_normal(size)
    return x, centre(x, **features) + width(x, features["rho"]) * (t + skew * t**2), features


def misses(calibration, low, high, shift=0.0):
    """For fresh jets at their centre plus `shift` widths: z / x - 1, and the band on it."""
    x, _, features = jets(99, 40_000)
    chosen = (x > low) & (x < high) & (features["rho"] > 5) & (features["rho"] < 30)
    x, features = x[chosen], {name: values[chosen] for name, values in features.items()}
    y = centre(x, **features) + shift * width(x, features["rho"])
    return calibration.apply(y, **features) / x - 1, calibration.error(y, **features) / x


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
