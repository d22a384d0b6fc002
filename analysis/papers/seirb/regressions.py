"""Does responsiveness predict later deaths, and does culture predict responsiveness?

Each function takes a table of countries, as from `countries.country_table`.
"""

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.stats.outliers_influence import variance_inflation_factor

MIN_RESPONSIVENESS = 0.002
"""Below this, an estimate cannot be told from its lower bound, and the paper leaves it out."""

CULTURE = (
    "uncertainty_avoidance",
    "power_distance",
    "individualism",
    "masculinity",
    "long_term_orientation",
    "indulgence",
)
_Z = 1.96  # as the authors round it
_VACCINATED = 10  # % of people by 31 March 2021


def responsive(table: pd.DataFrame) -> pd.DataFrame:
    """Return the countries whose responsiveness is identified."""
    return table[table["responsiveness"] > MIN_RESPONSIVENESS]


def correlation(table: pd.DataFrame, deaths: str = "later_deaths") -> float:
    """Return Pearson's r of log responsiveness and log deaths (Exhibit 1)."""
    logs = np.log10(responsive(table)[["responsiveness", deaths]].where(lambda x: x > 0))
    return logs["responsiveness"].corr(logs[deaths])


def samples(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the countries of Exhibit 2 and of Tables S8 to S12."""
    table = responsive(table)
    reliable = table[table["excess_ratio"] < 2]
    return {
        "exhibit_2": reliable,
        "table_s8": table[table["excess_ratio"] < 1.5],
        "table_s9": table[table["excess_ratio"] < 1.25],
        "table_s10": table,
        "table_s11": reliable[~(reliable["fully_vaccinated"] >= _VACCINATED)],
        "table_s12": reliable[~(reliable["vaccinated"] >= _VACCINATED)],
    }


def _design(sample: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    logged = sample[["later_deaths", "responsiveness", "ifr", "gdp_per_capita"]]
    plain = sample[["hospital_beds", "initial_r", "later_stringency"]]
    design = np.log10(logged.where(logged > 0)).add_prefix("log_").join(plain).dropna()
    return design.pop("log_later_deaths"), design


def death_regression(sample: pd.DataFrame, *, intercept: bool = False) -> Any:
    """Regress log₁₀ later deaths on the six predictors. The paper has no intercept."""
    deaths, predictors = _design(sample)
    return sm.OLS(deaths, sm.add_constant(predictors) if intercept else predictors).fit()


def regression_table(sample: pd.DataFrame) -> pd.DataFrame:
    """Return a table like Exhibit 2: its errors are robust (HC0), but its t and p are classical.

    An effect is the factor by which deaths change when a predictor rises one standard deviation.
    """
    deaths, predictors = _design(sample)
    fit, sd = death_regression(sample), predictors.std()
    without = [sm.OLS(deaths, predictors.drop(columns=name)).fit() for name in predictors]
    columns = {
        "coefficient": fit.params,
        "standard_error": fit.HC0_se,
        "t": fit.tvalues,
        "p": fit.pvalues,
        "marginal_adjusted_r2": [fit.rsquared_adj - smaller.rsquared_adj for smaller in without],
        "effect": 10 ** (fit.params * sd),
        "effect_lower": 10 ** ((fit.params - _Z * fit.HC0_se) * sd),
        "effect_upper": 10 ** ((fit.params + _Z * fit.HC0_se) * sd),
        "countries": int(fit.nobs),
        "adjusted_r2": fit.rsquared_adj,
        "f": fit.fvalue,
    }
    return pd.DataFrame(columns).rename_axis("predictor").reset_index()


def collinearity_table(sample: pd.DataFrame) -> pd.DataFrame:
    """Return the predictors' correlations and variance inflation factors (Table S5)."""
    predictors = _design(sample)[1]
    matrix = sm.add_constant(predictors).to_numpy()
    factors = [variance_inflation_factor(matrix, k) for k in range(1, matrix.shape[1])]
    return predictors.corr().assign(vif=factors).rename_axis("predictor").reset_index()


def culture_regressions(table: pd.DataFrame) -> dict[str, Any]:
    """Return models M1 to M6 of Exhibit 3, which use natural logarithms and an intercept."""
    sample = samples(table)["exhibit_2"]
    sample = sample[list(CULTURE)].assign(
        log_responsiveness=np.log(sample["responsiveness"]),
        log_deaths=np.log(sample["later_deaths"].where(lambda x: x > 0)),
    )

    def fit(rows: pd.DataFrame, outcome: str, *predictors: str) -> Any:
        design = sm.add_constant(rows[list(predictors)])
        return sm.OLS(rows[outcome], design, missing="drop").fit()

    complete = sample.dropna()
    return {
        "m1": fit(sample, "log_responsiveness", *CULTURE[:2]),
        "m2": fit(sample, "log_responsiveness", *CULTURE[:3]),
        "m3": fit(sample, "log_responsiveness", *CULTURE),
        "m4": fit(complete, "log_deaths", "log_responsiveness"),
        "m5": fit(complete, "log_deaths", *CULTURE),
        "m6": fit(complete, "log_deaths", *CULTURE, "log_responsiveness"),
    }


def culture_table(fits: dict[str, Any]) -> pd.DataFrame:
    """Return Exhibit 3, with a row for each model and term."""
    tables = {
        (name, fit.model.endog_names): pd.DataFrame(
            {"coefficient": fit.params, "standard_error": fit.bse, "p": fit.pvalues}
            | {"countries": int(fit.nobs), "r2": fit.rsquared, "adjusted_r2": fit.rsquared_adj}
            | {"f": fit.fvalue, "f_p": fit.f_pvalue}
        )
        for name, fit in fits.items()
    }
    return pd.concat(tables, names=["model", "outcome", "term"]).reset_index()
