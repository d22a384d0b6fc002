"""The effect of a population's ages on fatality."""

CHINA_IFR = (
    0.006371200085  # the age-weighted IFR of China's 2017 population, as the authors have it
)
