"""A Poisson regression by maximum likelihood, with standard errors from the inverse Hessian."""

import numpy as np

import thalweg as tw

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(1000), rng.uniform(20, 70, 1000), rng.random(1000) < 0.5])
counts = rng.poisson(np.exp(X @ [-1, 0.03, 0.5]))


def negative_log_likelihood(w):
    rates = np.exp(X @ w)
    return rates.sum() - counts @ X @ w, X.T @ (rates - counts)


with np.errstate(over="ignore", invalid="ignore"):  # a trial step may overflow, and is then cut
    fit = tw.compat.minimize(negative_log_likelihood, np.zeros(3), jac=True)
assert fit.success, fit.message

errors = np.sqrt(np.diag(fit.hess_inv))
for name, estimate, error in zip(("intercept", "age", "treated"), fit.x, errors, strict=True):
    print(f"{name:>9} {estimate:8.4f} +- {error:.4f}")

information = X.T * np.exp(X @ fit.x) @ X  # what theory gives for this model
print(f"error: {np.abs(errors / np.sqrt(np.diag(np.linalg.inv(information))) - 1).max():.1e}")
