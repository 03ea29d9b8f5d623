"""The deviance's gradient and Hessian in closed form."""
