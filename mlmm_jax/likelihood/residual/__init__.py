"""All that shapes the residuals' covariance."""
