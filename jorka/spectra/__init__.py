"""What bits say of a signal's statistics: covariances, spectra and tones."""

from jorka.spectra._covariance import Covariance, covariance
from jorka.spectra._mean import Mean, mean
from jorka.spectra._stationary import Autocovariance, PowerSpectrum, autocovariance, power_spectrum
from jorka.spectra._tones import Tones, tones

__all__ = [
    "Autocovariance",
    "Covariance",
    "Mean",
    "PowerSpectrum",
    "Tones",
    "autocovariance",
    "covariance",
    "mean",
    "power_spectrum",
    "tones",
]
